"""Local covariances of needlet coefficients."""

from collections.abc import Iterable

import numpy as np

from .._parallel import Workers
from .._sphere import harmonics
from .._sphere.masks import mask_spectrum
from .._sphere.smoothing import local_means
from .._sphere.tiling import Tiling
from .._sphere.windows import ARCMIN, FWHM_PER_SIGMA, gaussian_beam
from .analysis import band_alms, band_grids, batches
from .frame import Frame

# The grids of the sky just seen, which the last step takes over to save a transform.
GridStore = dict[tuple[int, Tiling], np.ndarray]


def observed_share(frame: Frame, sigma: float) -> float:
    """Return how much of the window around an observed place is itself observed."""
    if frame.mask is None or sigma == 0:
        return frame.sky_fraction
    if "mask spectrum" not in frame.cache:
        frame.cache["mask spectrum"] = mask_spectrum(frame.mask)
    spectrum = frame.cache["mask spectrum"]
    window = gaussian_beam(sigma * FWHM_PER_SIGMA / ARCMIN, spectrum.size - 1)
    return float(harmonics.variance_of(spectrum * window)) / frame.sky_fraction


def window_width(frame: Frame, band: int, ilc_bias: float) -> float:
    """Return σ in radians, from FWHM² = 4π(n − 1) / (ilc_bias · N); 0 for no limit."""
    if ilc_bias == 0:
        return 0.0
    area = 4 * np.pi * max(len(frame.channels(band)) - 1, 1) / ilc_bias
    full_sky = sigma = np.sqrt(area / max(frame.modes(band), 1e-30)) / FWHM_PER_SIGMA
    for _ in range(0 if frame.mask is None else 12):
        sigma = full_sky / np.sqrt(observed_share(frame, sigma))
    return float(sigma)


def tiling_for(frame: Frame, band: int, sigma: float) -> Tiling:
    # Beyond σ = π the window varies by less than 2e-4 over the sphere.
    return Tiling.for_window(frame.window(band).size - 1, sigma if sigma < np.pi else 0)


def cell_products(
    tilings: dict[int, Tiling],
    grids: dict[int, np.ndarray],
    masks: dict[int, np.ndarray],
    workers: Workers,
) -> dict[int, np.ndarray]:
    """Return each band's products, summed as (field, row, column, map, map)."""
    sums = {}
    for band, grid in grids.items():
        n_fields, n_maps = grid.shape[:2]
        tiling = tilings[band]
        sums[band] = np.empty(
            (n_fields, tiling.n_rows, tiling.n_columns, n_maps, n_maps)
        )

    def add_row(task: tuple[int, int]) -> None:
        band, row = task
        for field, grid in enumerate(grids[band]):
            sums[band][field, row] = tilings[band].sum_products(
                grid, row, masks.get(band)
            )

    tasks = [(band, row) for band in grids for row in range(tilings[band].n_rows)]
    workers.map(add_row, tasks, "Multiplying channels")
    return sums


def grid_masks(frame: Frame, tilings: dict[int, Tiling]) -> dict[int, np.ndarray]:
    if frame.mask is None:
        return {}
    return {band: tiling.sample(frame.mask) for band, tiling in tilings.items()}


def _smooth(tiling: Tiling, sums: np.ndarray, areas: np.ndarray) -> np.ndarray:
    upper = np.triu_indices(sums.shape[-1])
    covariance = np.empty((len(sums), *tiling.node_shape, *sums.shape[-2:]))
    for field_sums, field_covariance in zip(sums, covariance, strict=True):
        means = local_means(tiling, field_sums[..., *upper], areas)
        field_covariance[..., *upper] = field_covariance.mT[..., *upper] = means
    return covariance


def local_covariances(
    frame: Frame,
    skies: Iterable[np.ndarray],
    tilings: dict[int, Tiling],
    dtype: np.dtype,
    workers: Workers,
    store: GridStore | None = None,
) -> dict[int, np.ndarray]:
    """Pool the a_ℓm of skies into (field, node row, node column, n, n) per band."""
    masks = grid_masks(frame, tilings)
    on_grid = {b: t for b, t in tilings.items() if masks or not t.is_global}
    sums: dict[int, np.ndarray] = {}
    n_skies = 0
    for alms in skies:
        n_skies += 1
        found = {
            band: harmonics.mean_products(
                band_alms(frame, alms, band), tilings[band].lmax
            )[:, None, None]
            for band in tilings.keys() - on_grid.keys()
        }
        for number, batch in enumerate(batches(on_grid)):
            grids = band_grids(frame, alms, batch, dtype, workers)
            found |= cell_products(batch, grids, masks, workers)
            if store is not None and number == 0:
                store.update({(band, batch[band]): grids[band] for band in batch})
            del grids
        sums = {band: sums.get(band, 0) + found[band] for band in found}
        del alms  # before the next sky is made

    def smooth(band: int) -> np.ndarray:
        areas = tilings[band].cell_areas(masks.get(band))
        return _smooth(tilings[band], sums[band], n_skies * areas)

    order = sorted(tilings, key=lambda band: -sums[band].size)
    smoothed = dict(zip(order, workers.map(smooth, order, "Smoothing"), strict=True))
    return {band: smoothed[band] for band in tilings}
