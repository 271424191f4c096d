"""Harmonic coefficients, in healpy's order.

A field that repeats `fold` times around the pole has only every fold-th order m, and
only those are held. An array's length tells its fold.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

_SLICES_FROM = 400  # an lmax from which adding a slice for each order beats one index
_LEAN_FROM = 3000  # an lmax from which working order by order spares large copies


def distances_to(colatitudes: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Return how far each of `theta` lies from the nearest of sorted colatitudes."""
    padded = np.r_[-np.inf, colatitudes, np.inf]
    after = np.searchsorted(padded, theta)
    return np.minimum(padded[after] - theta, theta - padded[after - 1])


def n_coefficients(lmax: int, fold: int = 1) -> int:
    steps = lmax // fold
    return (steps + 1) * (2 * lmax + 2 - fold * steps) // 2


@lru_cache(maxsize=256)
def _fold(size: int, lmax: int) -> int:
    return next(k for k in range(1, lmax + 2) if n_coefficients(lmax, k) == size)


def fold_of(alm: np.ndarray, lmax: int) -> int:
    return _fold(alm.shape[-1], lmax)


def order_starts(lmax: int, fold: int = 1) -> np.ndarray:
    """Return where ℓ = 0 would be among the coefficients of each order."""
    step = np.arange(lmax // fold + 1)
    return step * (2 * lmax + 2 - fold * (step + 1)) // 2


@lru_cache(maxsize=32)
def degrees(lmax: int, fold: int = 1) -> np.ndarray:
    """Return the multipole ℓ of each coefficient."""
    ell = np.arange(lmax + 1, dtype=np.int32)
    return np.concatenate([ell[m:] for m in range(0, lmax + 1, fold)])


def orders(lmax: int) -> np.ndarray:
    """Return the order m of each coefficient."""
    return np.repeat(np.arange(lmax + 1), np.arange(lmax + 1, 0, -1))


def lower_part(alm: np.ndarray, lmax: int, band_lmax: int) -> slice | np.ndarray:
    """Return where the multipoles up to `band_lmax` are in `alm`."""
    if band_lmax == lmax:
        return slice(None)
    return _lower_index(lmax, band_lmax, fold_of(alm, lmax))


@lru_cache(maxsize=32)
def _lower_index(lmax: int, band_lmax: int, fold: int) -> np.ndarray:
    return np.flatnonzero(degrees(lmax, fold) <= band_lmax)


def truncated(alm: np.ndarray, lmax: int, band_lmax: int) -> np.ndarray:
    part = lower_part(alm, lmax, band_lmax)
    return alm if isinstance(part, slice) else alm.take(part, axis=-1)


def _order_slices(lmax: int, band_lmax: int, fold: int) -> Iterator[tuple[slice, ...]]:
    """Yield where each order of a band lies: in the whole, in the band, and in ℓ."""
    first = 0
    for m, start in zip(
        range(0, band_lmax + 1, fold), order_starts(lmax, fold).tolist(), strict=False
    ):
        count = band_lmax + 1 - m
        yield np.s_[start + m : start + m + count, first : first + count, m:]
        first += count


def filtered(
    alm: np.ndarray, lmax: int, response: np.ndarray, dtype: np.dtype | None = None
) -> np.ndarray:
    """Multiply by a function of ℓ, and cut the result to that function's length."""
    band_lmax, fold = response.shape[-1] - 1, fold_of(alm, lmax)
    dtype = np.result_type(alm, response) if dtype is None else dtype
    if band_lmax < _LEAN_FROM:
        factors = response.take(degrees(band_lmax, fold), axis=-1)
        return (truncated(alm, lmax, band_lmax) * factors).astype(dtype, copy=False)
    leading = np.broadcast_shapes(alm.shape[:-1], response.shape[:-1])
    found = np.empty((*leading, n_coefficients(band_lmax, fold)), dtype)
    for whole, band, ell in _order_slices(lmax, band_lmax, fold):
        np.multiply(alm[..., whole], response[..., ell], out=found[..., band])
    return found


def add_filtered(
    total: np.ndarray, lmax: int, alm: np.ndarray, response: np.ndarray
) -> None:
    """Add `alm` times `response` to `total`, which may reach a higher ℓ."""
    band_lmax = response.size - 1
    if band_lmax < _SLICES_FROM:
        total[lower_part(total, lmax, band_lmax)] += filtered(alm, band_lmax, response)
        return
    for whole, band, ell in _order_slices(lmax, band_lmax, fold_of(total, lmax)):
        total[whole] += alm[band] * response[ell]


def add_mixed(
    total: np.ndarray, alms: np.ndarray, lmax: int, matrices: np.ndarray, ells: range
) -> None:
    """At these multipoles, add to `total` the rows of `alms` mixed by `matrices[ℓ]`."""
    fold = fold_of(alms, lmax)
    starts, counts = order_starts(lmax, fold), np.array(ells) // fold + 1
    index = np.concatenate([starts[: ell // fold + 1] + ell for ell in ells])
    parts = np.array([alm.take(index) for alm in alms], complex).view(float)
    pieces = np.split(parts, 2 * counts.cumsum()[:-1], axis=1)
    mixed = np.hstack([matrices[ell] @ p for ell, p in zip(ells, pieces, strict=True)])
    for target, values in zip(total, mixed.view(complex), strict=True):
        target[index] += values


def power_spectrum(alm: np.ndarray, lmax: int) -> np.ndarray:
    """Return C_ℓ along the last axis."""
    spectra = np.empty((*alm.shape[:-1], lmax + 1))
    for index in np.ndindex(alm.shape[:-1]):
        power = np.abs(alm[index].astype(complex, copy=False)) ** 2
        power[lmax + 1 :] *= 2  # each m > 0 stands for -m too
        spectra[index] = np.bincount(degrees(lmax, fold_of(alm, lmax)), power)
    return spectra / (2 * np.arange(lmax + 1) + 1)


def cross_spectra(alms: np.ndarray, lmax: int) -> np.ndarray:
    """Return the C_ℓ of each pair of maps, as (ℓ, map, map)."""
    fold, found = fold_of(alms, lmax), []
    starts = order_starts(lmax, fold)
    for ell in range(lmax + 1):
        parts = np.ascontiguousarray(alms[:, starts[: ell // fold + 1] + ell], complex)
        parts = parts.view(float)
        axial = parts[:, :2]  # each m > 0 stands for -m too
        found.append((2 * parts @ parts.T - axial @ axial.T) / (2 * ell + 1))
    return np.array(found)


def variance_of(spectrum: np.ndarray) -> np.ndarray:
    """Return the mean square of a field whose C_ℓ lies along the last axis."""
    return spectrum @ (2 * np.arange(spectrum.shape[-1]) + 1) / (4 * np.pi)


def mean_products(alm: np.ndarray, lmax: int) -> np.ndarray:
    """Return the sky average of the products of each pair of fields."""
    parts = np.ascontiguousarray(alm, dtype=complex).view(float)
    axial = parts[..., : 2 * (lmax + 1)]
    return (2 * (parts @ parts.mT) - axial @ axial.mT) / (4 * np.pi)


def white_coefficients(
    rng: np.random.Generator, lmax: int, fold: int = 1
) -> np.ndarray:
    """Draw a Gaussian field with C_ℓ = 1, whose large scales do not depend on lmax."""
    alm = rng.standard_normal(2 * n_coefficients(lmax, fold)).view(complex)
    ell = degrees(lmax, fold)
    if fold == 1:
        alm = alm[ell * (ell + 1) // 2 + orders(lmax)]
    else:  # the orders that are left carry all the power
        alm *= np.sqrt((2 * ell + 1) / (2 * (ell // fold) + 1))
    alm[: lmax + 1].imag = 0
    alm[lmax + 1 :] *= np.sqrt(0.5)
    return alm


def by_spin(n_components: int) -> list[tuple[slice, int]]:
    """Split T, (Q, U) or (I, Q, U) into what one transform takes."""
    scalar = [(slice(0, 1), 0)] if n_components != 2 else []
    return scalar + ([(slice(-2, None), 2)] if n_components > 1 else [])


def grid_parts(n_fields: int, stokes: bool) -> list[slice]:
    """Return which fields go into each transform of a grid."""
    if stokes:
        return [part for part, _ in by_spin(n_fields)]
    return [slice(field, field + 1) for field in range(n_fields)]
