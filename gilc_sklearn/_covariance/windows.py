"""Choosing each band's windows or regions, before any work on the maps."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .. import _tuning as tuning
from .._checks import check_choice, check_number, in_unit, per_band
from .._limits import check_memory
from .._needlets.frame import Frame
from .._needlets.memory import job_memory, node_memory
from .._sphere.harmonics import variance_of
from .._sphere.tiling import Tiling
from .._sphere.windows import ARCMIN, FWHM_PER_SIGMA, gaussian_beam
from .._typing import PerBand
from .regions import Labelling, RegionMaps, labellings


@dataclass(frozen=True, eq=False)
class WindowSettings:
    ilc_bias: PerBand[float]
    fwhm: PerBand[float | None]
    narrow_modes: PerBand[float] | None
    regions: RegionMaps
    shared: str | None
    donut: bool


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
    return Tiling.for_window(lmax, sigma * (sigma < np.pi), frame.pixels.sector, coarse)


def _with_hole(frame: Frame, band: int, tiling: Tiling) -> Tiling:
    """Keep from each node's window the sky that its weights act on, and a margin."""
    if tiling.is_global:
        return tiling
    # A band of N modes has a mean ℓ of about √N or more.
    margin = tuning.DONUT_MARGIN / np.sqrt(frame.modes(band))
    hole = min(tiling.cell + margin, tuning.WIDEST_HOLE * tiling.sigma, 1.5)
    return replace(tiling, hole=float(hole))


def _all_modes(frame: Frame, band: int) -> int:
    ell = np.flatnonzero(frame.bands.windows[band])
    return int((2 * ell[ell >= (0 if frame.fields == "T" else 2)] + 1).sum())


def _regions_for(frame: Frame, band: int, given: Labelling, n_skies: int) -> Tiling:
    regions = given.on_grid(frame, band)
    shares = frame.mask.window_shares(regions)[0]
    n_modes = n_skies * shares.min() * _all_modes(frame, band)
    if n_modes < (n_channels := len(frame.bands.channels(band))):
        raise ValueError(
            f"Region {given.names[shares.argmin()]} holds about {n_modes:.2g} observed "
            f"modes in {frame.bands.describe(band)}, too few for the covariance of "
            f"{n_channels} channels. Merge it with another, widen the band with "
            "ell_peaks, or give regions one map for each band, with None for this one."
        )
    return regions


def _check_modes(frame: Frame, band: int, tiling: Tiling, n_skies: int) -> None:
    """Refuse a window so poor in modes that the weights could cancel any signal."""
    n_modes = n_skies * frame.mask.window_shares(tiling).min() * _all_modes(frame, band)
    n_channels = len(frame.bands.channels(band))
    if n_modes < n_channels:
        raise ValueError(
            f"A window in {frame.bands.describe(band)} holds about {n_modes:.2g} "
            f"modes, too few for the covariance of {n_channels} channels. Widen the "
            "band with ell_peaks, or the window with ilc_bias, fwhm (in arcminutes) or "
            "narrow_modes."
        )


def _in_stokes(shared: str | None, frame: Frame) -> bool:
    if shared is not None and frame.fields == "T":
        raise ValueError("shared needs polarisation: set fields to 'TEB' or 'EB'.")
    return shared is not None and check_choice("shared", shared, ("EB", "QU")) == "QU"


def run_memory(
    frame: Frame, plans: Iterable[dict[int, Tiling]], itemsize: int, threads: int
) -> float:
    """Estimate the bytes that a run takes beyond its input, with these windows."""
    n_fields = len(frame.fields)
    nodes = sum(
        node_memory(tiling, n_fields, len(frame.bands.channels(band)))
        for plan in plans
        for band, tiling in plan.items()
    )
    return job_memory(
        frame.n_channels,
        n_fields,
        frame.pixels,
        frame.lmax,
        itemsize,
        threads,
        frame.mask.is_cut,
        nodes,
    )


def check_room(
    frame: Frame, plans: Iterable[dict[int, Tiling]], itemsize: int, threads: int
) -> None:
    held = (
        16 * frame.n_channels * len(frame.fields) * frame.n_coefficients
    )  # a_ℓm, perhaps
    check_memory(
        run_memory(frame, plans, itemsize, threads) - held,
        "Solving for the weights in windows this small",
        "Lower ilc_bias or lmax, or raise fwhm (in arcminutes) or narrow_modes.",
    )


def plan_tilings(
    frame: Frame, settings: WindowSettings, n_skies: int
) -> tuple[dict[int, Tiling], dict[int, Tiling]]:
    """Check the windows' settings, and lay out the cells of the wide and the narrow."""
    counts = per_band("narrow_modes", settings.narrow_modes, len(frame.bands))
    # Two windows leave each less to do, and coarser cells then cost no accuracy.
    two = settings.narrow_modes is not None
    biases = per_band("ilc_bias", settings.ilc_bias, len(frame.bands))
    widths = per_band(
        "fwhm", in_unit("fwhm", settings.fwhm, "arcmin"), len(frame.bands)
    )
    regions = labellings(settings.regions, frame)
    stokes = _in_stokes(settings.shared, frame)
    tilings, narrow, mask_spectrum = {}, {}, frame.mask.spectrum()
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
        if (labelling := regions[band]) is None:
            tilings[band] = tiling_for(frame, band, sigma, two)
            _check_modes(frame, band, tilings[band], n_skies)
            if settings.donut:
                tilings[band] = _with_hole(frame, band, tilings[band])
        else:
            tilings[band] = _regions_for(frame, band, labelling, n_skies)
        if two:
            count = check_number("narrow_modes", counts[band], positive=True)
            sigma = window_width(frame, band, count, mask_spectrum)
            narrow[band] = tiling_for(frame, band, sigma, two)
            _check_modes(frame, band, narrow[band], n_skies)
    for plan in (tilings, narrow) if stokes else ():
        plan.update({band: replace(t, stokes=True) for band, t in plan.items()})
    return tilings, narrow
