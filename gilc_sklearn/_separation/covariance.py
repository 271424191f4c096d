"""Choosing each band's window, and measuring the covariances in it."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from .._checks import check_number, in_unit, per_band
from .._instrument.mixing import mixing_vector
from .._limits import check_memory
from .._needlets.dipoles import without_cmb_dipole
from .._needlets.footprints import Sets, channel_sets, hidden_from, refined
from .._needlets.frame import Frame
from .._needlets.moments import Pool
from .._needlets.splitting import SplitSky
from .._parallel import Workers
from .._sphere.harmonics import variance_of
from .._sphere.tiling import Tiling
from .._sphere.windows import ARCMIN, FWHM_PER_SIGMA, gaussian_beam
from .._typing import PerBand


@dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    frame: Frame
    emphasis: np.ndarray | None  # (field, ℓ): the weighting of multipoles, if any
    tilings: dict[int, Tiling]
    matrices: dict[int, np.ndarray]  # (field, node row, node column, n, n)
    n_skies: int
    means: dict[int, np.ndarray]  # (field, n, n): over all the observed sky
    quiet: dict[int, np.ndarray]  # the same over its half with the least foregrounds
    narrow: "Covariance | None" = None  # unweighted, for finding modes
    # For the bands whose nodes do not all use every channel:
    sets: Mapping[int, Sets] = field(default_factory=dict)
    set_means: Mapping[int, np.ndarray] = field(
        default_factory=dict
    )  # (set, field, n, n)

    def seen(self, band: int) -> np.ndarray | None:
        return self.sets[band].seen if band in self.sets else None

    def hide(self, band: int, matrices: np.ndarray) -> np.ndarray:
        """Take out of matrices on the nodes the channels that did not see them."""
        return hidden_from(matrices, self.seen(band), self.scales(band))

    def usable(self, field: int, band: int) -> np.ndarray:
        return self.hide(band, self.matrices[band][field])

    @property
    def sizes(self) -> dict[int, int]:
        return {band: matrices.size for band, matrices in self.matrices.items()}

    def scales(self, band: int) -> np.ndarray:
        """Return the typical rms of each channel in a band."""
        variances = np.diagonal(self.matrices[band], axis1=-2, axis2=-1)
        return np.sqrt(variances.mean(axis=(0, 1, 2)))


def window_width(
    frame: Frame, band: int, n_modes: float, mask_spectrum: np.ndarray | None
) -> float:
    """Return σ in radians, from FWHM² = 4π n_modes / N, widened by a mask."""
    area = 4 * np.pi * n_modes / max(frame.modes(band), 1e-30)
    full_sky = sigma = np.sqrt(area) / FWHM_PER_SIGMA
    if mask_spectrum is not None:
        for _ in range(12):
            fwhm = sigma * FWHM_PER_SIGMA / ARCMIN
            window = gaussian_beam(fwhm, mask_spectrum.size - 1)
            # How much of the window around an observed place is itself observed.
            share = variance_of(mask_spectrum * window) / frame.mask.sky_fraction
            sigma = full_sky / np.sqrt(share)
    return float(sigma)


def tiling_for(frame: Frame, band: int, sigma: float, coarse: bool = False) -> Tiling:
    # Beyond σ = π the window varies by less than 2e-4 over the sphere.
    lmax = frame.bands.window(band).size - 1
    return Tiling.for_window(lmax, sigma if sigma < np.pi else 0, coarse)


def _check_modes(frame: Frame, band: int, sigma: float, n_skies: int) -> None:
    """Refuse a window so poor in modes that the weights could cancel any signal."""
    ell = np.flatnonzero(frame.bands.windows[band])
    if frame.fields != "T":
        ell = ell[ell >= 2]
    # A Gaussian window has the statistical weight of an area of 4πσ².
    share = min(sigma**2 or 1, frame.mask.sky_fraction)
    n_modes = n_skies * share * (2 * ell + 1).sum()
    n_channels = len(frame.bands.channels(band))
    if n_modes < n_channels:
        raise ValueError(
            f"A window in {frame.bands.describe(band)} holds about {n_modes:.2g} "
            f"modes, too few for the covariance of {n_channels} channels. Widen the "
            "band with ell_peaks, or the window with ilc_bias, fwhm (in arcminutes) or "
            "narrow_modes."
        )


def plan_tilings(
    frame: Frame,
    ilc_bias: PerBand[float],
    fwhm: PerBand[float | None],
    narrow_modes: PerBand[float] | None,
    n_skies: int,
) -> tuple[dict[int, Tiling], dict[int, Tiling]]:
    """Check the windows' settings, and lay out the cells of the wide and the narrow."""
    counts = per_band("narrow_modes", narrow_modes, len(frame.bands))
    # Two windows leave each less to do, and coarser cells then cost no accuracy.
    two = narrow_modes is not None
    biases = per_band("ilc_bias", ilc_bias, len(frame.bands))
    widths = per_band("fwhm", in_unit("fwhm", fwhm, "arcmin"), len(frame.bands))
    tilings, narrow, n_values, mask_spectrum = {}, {}, 0, frame.mask.spectrum()
    for band in frame.bands.active:
        n_channels = len(frame.bands.channels(band))
        if (bias := check_number("ilc_bias", biases[band])) >= 1:
            raise ValueError(
                f"ilc_bias is a fraction below 1, such as 0.01, not {biases[band]}."
            )
        sigma = 0.0
        if widths[band] is not None:
            width = check_number("fwhm", widths[band], positive=True)
            sigma = width * ARCMIN / FWHM_PER_SIGMA
        elif bias:
            n_modes = max(n_channels - 1, 1) / bias
            sigma = window_width(frame, band, n_modes, mask_spectrum)
        tilings[band] = tiling_for(frame, band, sigma, two)
        _check_modes(frame, band, sigma, n_skies)
        if two:
            count = check_number("narrow_modes", counts[band], positive=True)
            sigma = window_width(frame, band, count, mask_spectrum)
            narrow[band] = tiling_for(frame, band, sigma, two)
            _check_modes(frame, band, sigma, n_skies)
        nodes = math.prod(narrow.get(band, tilings[band]).node_shape)
        n_values += max(nodes, math.prod(tilings[band].node_shape)) * n_channels**2
    # The later steps each hold a few arrays of the same size.
    check_memory(
        8 * 8 * len(frame.fields) * n_values,
        "Solving for the weights in windows this small",
        "Lower ilc_bias or raise fwhm, which is in arcminutes, or narrow_modes.",
    )
    return tilings, narrow


def measure_covariance(
    frame: Frame,
    skies: Iterable[SplitSky],
    tilings: tuple[dict[int, Tiling], dict[int, Tiling]],
    emphasis: np.ndarray | None,
    workers: Workers,
    keep_grids: bool,
) -> Covariance:
    """Pool the skies. With `keep_grids`, each keeps what the weights can reuse."""
    plans, sets = [dict(cells) for cells in tilings], {}
    for band in tilings[0] if frame.mask.footprints else ():
        # Both windows get the same cells, so that they agree on each node's channels.
        fine = refined(max((p[band] for p in plans if p), key=lambda t: t.n_rows))
        if (found := channel_sets(frame.mask, frame.bands, band, fine)) is not None:
            sets[band] = found
            for plan in filter(None, plans):
                plan[band] = replace(fine, sigma=plan[band].sigma or 3.1)
    wide, narrow = (
        Pool(frame.mask, plan, workers, sets if plan else {}) for plan in plans
    )
    weighted = frame.splitter(emphasis)
    for sky in skies:
        if frame.layout.cmb_dipole:
            response = mixing_vector("cmb", frame.instrument, frame.n_channels)
            responses = response[:, None] * frame.beams.true()[0]
            alms = without_cmb_dipole(sky.alms, frame.lmax, responses)
            sky = SplitSky(sky.splitter, alms, sky.dtype)
        if emphasis is None and not narrow.tilings:
            wide.add(sky, keep_grids)
        else:
            wide.add(SplitSky(weighted, sky.alms, sky.dtype))
            narrow.add(sky, keep_grids)
        del sky  # before the next one is made

    def finished(pool: Pool, emphasis: np.ndarray | None) -> Covariance:
        found = pool.local(), pool.n_skies, pool.means(), pool.quiet()
        return Covariance(
            frame, emphasis, pool.tilings, *found, None, sets, pool.means_by_set()
        )

    covariance = finished(wide, emphasis)
    return (
        replace(covariance, narrow=finished(narrow, None))
        if narrow.tilings
        else covariance
    )
