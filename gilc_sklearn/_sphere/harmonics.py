"""Harmonic coefficients, in healpy's order, and their Gauss-Legendre transforms."""

from functools import lru_cache
from typing import TypedDict

import ducc0
import numpy as np

# Smaller transforms gain little from threads, which can change ducc0's last bit there.
_SMALLEST_THREADED_LMAX = 128


class Rings(TypedDict):
    """Rings of evenly spaced pixels, as ducc0 describes them."""

    theta: np.ndarray
    nphi: np.ndarray
    phi0: np.ndarray
    ringstart: np.ndarray


def even_rings(theta: np.ndarray, n_phi: int, phi0: float = 0) -> Rings:
    index = np.arange(theta.size, dtype=np.uint64)
    return Rings(
        theta=theta,
        nphi=np.full_like(index, n_phi),
        phi0=np.full(theta.size, float(phi0)),
        ringstart=index * np.uint64(n_phi),
    )


def some_rings(rings: Rings, chosen: np.ndarray | None) -> Rings:
    """Keep the chosen rings, in their places within the map. None is all."""
    if chosen is None:
        return rings
    return Rings(
        theta=rings["theta"][chosen],
        nphi=rings["nphi"][chosen],
        phi0=rings["phi0"][chosen],
        ringstart=rings["ringstart"][chosen],
    )


def distances_to(colatitudes: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Return how far each of `theta` lies from the nearest of sorted colatitudes."""
    padded = np.r_[-np.inf, colatitudes, np.inf]
    after = np.searchsorted(padded, theta)
    return np.minimum(padded[after] - theta, theta - padded[after - 1])


def useful_threads(threads: int, lmax: int) -> int:
    return threads if lmax >= _SMALLEST_THREADED_LMAX else 1


def n_coefficients(lmax: int) -> int:
    return (lmax + 1) * (lmax + 2) // 2


@lru_cache(maxsize=32)
def degrees(lmax: int) -> np.ndarray:
    """Return the multipole ℓ of each coefficient."""
    ell = np.arange(lmax + 1, dtype=np.int32)
    return np.concatenate([ell[m:] for m in range(lmax + 1)])


def orders(lmax: int) -> np.ndarray:
    """Return the order m of each coefficient."""
    return np.repeat(np.arange(lmax + 1), np.arange(lmax + 1, 0, -1))


def lower_part(lmax: int, band_lmax: int) -> slice | np.ndarray:
    return slice(None) if band_lmax == lmax else _lower_index(lmax, band_lmax)


@lru_cache(maxsize=32)
def _lower_index(lmax: int, band_lmax: int) -> np.ndarray:
    return np.flatnonzero(degrees(lmax) <= band_lmax)


def filtered(alm: np.ndarray, lmax: int, response: np.ndarray) -> np.ndarray:
    """Multiply by a function of ℓ, and cut the result to that function's length."""
    band_lmax = response.shape[-1] - 1
    part = alm[..., lower_part(lmax, band_lmax)]
    return part * response.take(degrees(band_lmax), axis=-1)


def add_filtered(
    total: np.ndarray, lmax: int, alm: np.ndarray, response: np.ndarray
) -> None:
    """Add `alm` times `response` to `total`, which may reach a higher ℓ."""
    band_lmax = response.size - 1
    total[lower_part(lmax, band_lmax)] += alm * response.take(degrees(band_lmax))


def add_mixed(
    total: np.ndarray, alms: np.ndarray, lmax: int, matrices: np.ndarray, ells: range
) -> None:
    """At these multipoles, add to `total` the rows of `alms` mixed by `matrices[ℓ]`."""
    m = np.arange(ells.stop)
    starts = m * (2 * lmax + 1 - m) // 2
    index = np.concatenate([starts[: ell + 1] + ell for ell in ells])
    parts = np.array([alm.take(index) for alm in alms], complex).view(float)
    pieces = np.split(parts, 2 * np.cumsum(np.add(ells, 1))[:-1], axis=1)
    mixed = np.hstack([matrices[ell] @ p for ell, p in zip(ells, pieces, strict=True)])
    for target, values in zip(total, mixed.view(complex), strict=True):
        target[index] += values


def power_spectrum(alm: np.ndarray, lmax: int) -> np.ndarray:
    """Return C_ℓ along the last axis."""
    spectra = np.empty((*alm.shape[:-1], lmax + 1))
    for index in np.ndindex(alm.shape[:-1]):
        power = np.abs(alm[index].astype(complex, copy=False)) ** 2
        power[lmax + 1 :] *= 2  # each m > 0 stands for -m too
        spectra[index] = np.bincount(degrees(lmax), power)
    return spectra / (2 * np.arange(lmax + 1) + 1)


def cross_spectra(alms: np.ndarray, lmax: int) -> np.ndarray:
    """Return the C_ℓ of each pair of maps, as (ℓ, map, map)."""
    m = np.arange(lmax + 1)
    starts, found = m * (2 * lmax + 1 - m) // 2, []
    for ell in m:
        parts = np.ascontiguousarray(alms[:, starts[: ell + 1] + ell], complex)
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


def white_coefficients(rng: np.random.Generator, lmax: int) -> np.ndarray:
    """Draw a Gaussian field with C_ℓ = 1, whose large scales do not depend on lmax."""
    by_degree = rng.standard_normal(2 * n_coefficients(lmax)).view(complex)
    ell = degrees(lmax)
    alm = by_degree[ell * (ell + 1) // 2 + orders(lmax)]
    alm[: lmax + 1].imag = 0
    alm[lmax + 1 :] *= np.sqrt(0.5)
    return alm


def by_spin(n_components: int) -> list[tuple[slice, int]]:
    """Split T, (Q, U) or (I, Q, U) into what one transform takes."""
    scalar = [(slice(0, 1), 0)] if n_components != 2 else []
    return scalar + ([(slice(-2, None), 2)] if n_components > 1 else [])


def _grid_options(
    grid: np.ndarray, lmax: int, threads: int, chosen: np.ndarray | None
) -> dict[str, object]:
    rings = even_rings(grid_rings(grid.shape[1] - 1)[0], grid.shape[-1])
    return {
        "map": grid.reshape(len(grid), -1),
        "lmax": lmax,
        "spin": 2 * (len(grid) - 1),
        "nthreads": useful_threads(threads, lmax),
        **some_rings(rings, chosen),
    }


def synthesise_grid(
    grid: np.ndarray,
    alm: np.ndarray,
    lmax: int,
    threads: int,
    chosen: np.ndarray | None = None,
) -> None:
    """Fill one Gauss-Legendre grid with a scalar, or two with Q and U.

    With `chosen`, the other rings are left as they are.
    """
    ducc0.sht.synthesis(
        alm=alm.astype(np.result_type(grid, 1j), copy=False),
        **_grid_options(grid, lmax, threads, chosen),
    )


def analyse_grid(
    grid: np.ndarray, lmax: int, threads: int, chosen: np.ndarray | None = None
) -> np.ndarray:
    """Invert `synthesise_grid`, exactly. Rings that are not `chosen` count as zero."""
    areas = 4 * np.pi * grid_rings(grid.shape[1] - 1)[1] / grid.shape[-1]
    return ducc0.sht.adjoint_synthesis(
        ringfactor=areas if chosen is None else areas[chosen],
        **_grid_options(grid, lmax, threads, chosen),
    )


def grid_parts(n_fields: int, stokes: bool) -> list[slice]:
    """Return which fields go into each transform of a grid."""
    if stokes:
        return [part for part, _ in by_spin(n_fields)]
    return [slice(field, field + 1) for field in range(n_fields)]


@lru_cache(maxsize=256)
def grid_rings(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the colatitude of each Gauss-Legendre ring and its share of the sky."""
    share = ducc0.misc.GL_weights(lmax + 1, 1)
    return ducc0.misc.GL_thetas(lmax + 1), share / share.sum()


def fast_length(length: int) -> int:
    """Return the shortest ring of at least this length that has a fast FFT."""
    return int(ducc0.fft.good_size(length, True))
