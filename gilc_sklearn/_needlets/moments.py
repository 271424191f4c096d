"""Local covariances of needlet coefficients."""

from collections.abc import Iterable

import numpy as np

from .._parallel import Workers
from .._sphere import harmonics
from .._sphere.smoothing import local_means
from .._sphere.tiling import Tiling
from .mask import Mask
from .splitting import SplitSky, batches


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


def _smooth(tiling: Tiling, sums: np.ndarray, areas: np.ndarray) -> np.ndarray:
    upper = np.triu_indices(sums.shape[-1])
    covariance = np.empty((len(sums), *tiling.node_shape, *sums.shape[-2:]))
    for field_sums, field_covariance in zip(sums, covariance, strict=True):
        means = local_means(tiling, field_sums[..., *upper], areas)
        field_covariance[..., *upper] = field_covariance.mT[..., *upper] = means
    return covariance


def local_covariances(
    skies: Iterable[SplitSky],
    mask: Mask,
    tilings: dict[int, Tiling],
    workers: Workers,
    keep_grids: bool = False,
) -> dict[int, np.ndarray]:
    """Pool skies into (field, node row, node column, n, n) for each band.

    With `keep_grids`, each sky is left holding the grids of its largest bands.
    """
    masks = mask.on_grids(tilings)
    on_grid = {b: t for b, t in tilings.items() if masks or not t.is_global}
    sums: dict[int, np.ndarray] = {}
    n_skies = 0
    for sky in skies:
        n_skies += 1
        found = {
            band: harmonics.mean_products(
                sky.splitter.alms(sky.alms, band), tilings[band].lmax
            )[:, None, None]
            for band in tilings.keys() - on_grid.keys()
        }
        for number, batch in enumerate(batches(on_grid)):
            split = sky.lend if keep_grids and number == 0 else sky.take
            found |= cell_products(batch, split(batch, workers), masks, workers)
            del split
        sums = {band: sums.get(band, 0) + found[band] for band in found}
        del sky  # before the next one is made

    def smooth(band: int) -> np.ndarray:
        areas = tilings[band].cell_areas(masks.get(band))
        return _smooth(tilings[band], sums[band], n_skies * areas)

    return workers.map_bands(smooth, {b: sums[b].size for b in tilings}, "Smoothing")
