"""Functions of ℓ: Gaussian beams, and needlet windows with Σh² = 1."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_choice, float_array

ARCMIN = np.pi / (180 * 60)
FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


def gaussian_beam(fwhm: float, lmax: int) -> np.ndarray:
    """Return b_ℓ for a FWHM in arcminutes."""
    ell = np.arange(lmax + 1)
    return np.exp(-0.5 * ell * (ell + 1) * (fwhm * ARCMIN / FWHM_PER_SIGMA) ** 2)


def spin_factors(beams: Sequence[float | np.ndarray], fields: str) -> np.ndarray:
    """Return, as (field, beam), the factor by which a Gaussian differs in E and B.

    There ℓ(ℓ+1) becomes ℓ(ℓ+1) − 4. A measured b_ℓ is taken as it is.
    """
    widths = np.array([beam if isinstance(beam, float) else 0 for beam in beams])
    polarised = np.array([[field != "T"] for field in fields])
    return np.exp(2 * polarised * (widths * ARCMIN / FWHM_PER_SIGMA) ** 2)


def usual_first_peak(sky_fraction: float) -> int:
    return 64 if sky_fraction > 0.8 else 128  # a cut sky has fewer modes to spare


def default_peaks(beams: np.ndarray, first: Sequence[int]) -> np.ndarray:
    """Return peaks at 0, each of `first` and 256, then in steps of about √2 up to lmax.

    Wide bands at low ℓ hold enough modes to keep chance correlations small. Narrow
    ones above let each channel stay until near its beam's limit. One of them ends just
    where the widest beam does, and they start sooner if that is early. `beams` is
    (channel, ℓ), and zero past the limit.
    """
    lmax = beams.shape[1] - 1
    reach = int(np.count_nonzero(beams, axis=1).min())
    start, end = 256.0, 256
    if reach <= lmax:
        end = max(reach, 32)
        start = min(start, end / 2)
    below = np.geomspace(start, end, int(2 * np.log2(end / start)) + 1)
    above = end * np.sqrt(2) ** np.arange(1, 24)
    lowest = [peak for peak in first if peak <= start / 2] or [round(start / 2)]
    peaks = np.round([*lowest, *below, *above])
    # The last band needs some width, but may be narrow if that keeps a channel longer.
    kept = (peaks < lmax / 1.2) | ((peaks == reach) & (peaks <= lmax - 32))
    return np.array([0, *peaks[kept], lmax], dtype=int)


def fitted_to_ranges(peaks: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Move or add peaks, so that each range of ℓ, (first, last), holds whole bands.

    A band runs from the peak before its own to the peak after. Edges within a fifth
    of each other share a peak, on the side that suits both.
    """
    lmax, edges = peaks[-1], list[int]()
    for ell in [*sorted(ranges[:, 0], reverse=True), *sorted(ranges[:, 1])]:
        if 0 < ell < lmax and all(max(ell / e, e / ell) > 1.2 for e in edges):
            edges.append(ell)
    inner = [p for p in peaks[1:-1] if all(max(p / e, e / p) > 1.2 for e in edges)]
    found = {0, *inner, *edges, lmax}
    for first, last in ranges:
        inside = sorted(peak for peak in found if first <= peak <= last)
        if len(inside) == 2 and first > 0 and last < lmax:
            found.add(sum(inside) // 2)
    return np.array(sorted(found))


def _cosine_steps(peaks: np.ndarray, ell: np.ndarray) -> np.ndarray:
    progress = (ell - peaks[:-1, None]) / np.diff(peaks)[:, None]
    return np.where(progress < 1, np.cos(np.pi / 2 * np.maximum(progress, 0)) ** 2, 0)


def _gaussian_steps(peaks: np.ndarray, ell: np.ndarray) -> np.ndarray:
    # Each squared beam falls to a half midway between two peaks.
    middle = (peaks[:-1] + peaks[1:])[:, None] / 2
    power = 0.5 ** (ell * (ell + 1) / (middle * (middle + 1)))
    return np.where(power > 1e-4, power, 0)  # an end, so that channels can leave


def _mexican_steps(peaks: np.ndarray, ell: np.ndarray) -> np.ndarray:
    # A Mexican needlet is h = ξ² exp(−ξ²), with ξ = ℓ over its scale. Merging all the
    # coarser ones adds up h² over ln ξ, which gives (1 + u) exp(−u) with u = 2ξ².
    middle = (peaks[:-1] + peaks[1:])[:, None] / 2
    u = _MEXICAN_HALF * ell * (ell + 1) / (middle * (middle + 1))
    power = (1 + u) * np.exp(-u)
    return np.where(power > 1e-4, power, 0)


_MEXICAN_HALF = 1.67835  # the u at which a step falls to a half
_STEPS = {
    "cosine": _cosine_steps,
    "gaussian": _gaussian_steps,
    "mexican": _mexican_steps,
}


def _confined(steps: np.ndarray, peaks: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """End the tails of smooth steps where ranges end, so that bands fit inside them."""
    ell = np.arange(steps.shape[1])
    sharp = _cosine_steps(peaks, ell)
    for first in np.unique(np.searchsorted(peaks, ranges[:, 0])):
        if 0 < first < len(steps):
            steps[first:] = 1 - (1 - steps[first:]) * (1 - sharp[first])
    ends = ranges[ranges[:, 1] < ell[-1], 1]
    for last in np.unique(np.searchsorted(peaks, ends, "right") - 1):
        if last > 0:
            steps[:last] *= sharp[last - 1]
    return steps


def _from_peaks(
    shape: str, ell_peaks: ArrayLike, lmax: int, ranges: np.ndarray | None
) -> np.ndarray:
    peaks = float_array("ell_peaks", ell_peaks)
    if peaks.ndim != 1 or not peaks.size or peaks[0] < 0 or any(np.diff(peaks) <= 0):
        raise ValueError(
            f"ell_peaks must be a rising list of multipoles, not {ell_peaks!r}."
        )
    ell = np.arange(lmax + 1)
    steps = _STEPS[check_choice("windows", shape, _STEPS)](peaks, ell)
    if ranges is not None and shape != "cosine":
        steps = _confined(steps, peaks, ranges)
    # Differences of falling steps add up to one by construction.
    levels = np.vstack([np.zeros(lmax + 1), steps, np.ones(lmax + 1)])
    return np.sqrt(np.maximum(np.diff(levels, axis=0), 0))


def _from_array(windows: ArrayLike, lmax: int) -> np.ndarray:
    array = float_array("windows", windows)
    if array.ndim != 2 or array.shape[1] <= lmax:
        raise ValueError(
            f"windows must have the shape (n_bands, lmax + 1) with lmax={lmax}, "
            f"not {array.shape}."
        )
    total = (array[:, : lmax + 1] ** 2).sum(axis=0)
    worst = int(np.argmax(np.abs(total - 1)))
    if abs(total[worst] - 1) > 1e-5:
        raise ValueError(
            "The squares of the windows must add up to 1 at every multipole, but "
            f"give {total[worst]:.6g} at ℓ={worst}. Divide them by "
            "np.sqrt((windows**2).sum(axis=0))."
        )
    return array[:, : lmax + 1] / np.sqrt(total)


def needlet_windows(
    windows: str | ArrayLike,
    ell_peaks: ArrayLike | None,
    lmax: int,
    ranges: np.ndarray | None = None,
) -> np.ndarray:
    """Return h_ℓ as (n_bands, lmax + 1), for channels with these ranges of ℓ."""
    if isinstance(windows, str):
        result = _from_peaks(
            windows, [0] if ell_peaks is None else ell_peaks, lmax, ranges
        )
    elif ell_peaks is None:
        result = _from_array(windows, lmax)
    else:
        raise ValueError("Give either ell_peaks or an array of windows, not both.")
    empty = np.flatnonzero(~result.any(axis=1))
    if empty.size:
        raise ValueError(
            f"Needlet band {empty[0]} holds no multipole up to lmax={lmax}. "
            "Remove it from ell_peaks or windows, or raise lmax."
        )
    return result


def fwhm_of(beam: float | np.ndarray) -> float:
    """Return a FWHM in arcminutes: that of a Gaussian that falls as far as b_ℓ does."""
    if isinstance(beam, float):
        return beam
    values = np.asarray(beam)
    low = np.flatnonzero(values[2:] < 0.5) + 2
    ell = int(low[0]) if low.size else values.size - 1
    fall = np.log(np.clip(values[ell] / values[:3].max(), 1e-3, 1))
    return float(np.sqrt(-2 * fall / (ell * (ell + 1))) * FWHM_PER_SIGMA / ARCMIN)
