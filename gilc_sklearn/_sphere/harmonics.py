"""Spherical harmonic transforms. Coefficients are in healpy's order."""

from functools import lru_cache
from typing import Any

import ducc0
import numpy as np

from .pixels import nside_of

_POLAR_ORDERS = (32, 8)  # the highest m in each cheap refinement
# Smaller transforms gain little from threads, which can change ducc0's last bit there.
_SMALLEST_THREADED_LMAX = 128


def _useful_threads(threads: int, lmax: int) -> int:
    return threads if lmax >= _SMALLEST_THREADED_LMAX else 1


def n_coefficients(lmax: int) -> int:
    return (lmax + 1) * (lmax + 2) // 2


@lru_cache(maxsize=32)
def degrees(lmax: int) -> np.ndarray:
    """Return the multipole ℓ of each coefficient."""
    ell = np.arange(lmax + 1, dtype=np.int32)
    return np.concatenate([ell[m:] for m in range(lmax + 1)])


def _lower_part(lmax: int, band_lmax: int) -> slice | np.ndarray:
    return slice(None) if band_lmax == lmax else _lower_index(lmax, band_lmax)


@lru_cache(maxsize=32)
def _lower_index(lmax: int, band_lmax: int) -> np.ndarray:
    return np.flatnonzero(degrees(lmax) <= band_lmax)


def filtered(alm: np.ndarray, lmax: int, response: np.ndarray) -> np.ndarray:
    """Multiply by a function of ℓ, and cut the result to that function's length."""
    band_lmax = response.shape[-1] - 1
    part = alm[..., _lower_part(lmax, band_lmax)]
    return part * response.take(degrees(band_lmax), axis=-1)


def add_filtered(
    total: np.ndarray, lmax: int, alm: np.ndarray, response: np.ndarray
) -> None:
    """Add `alm` times `response` to `total`, which may reach a higher ℓ."""
    band_lmax = response.size - 1
    total[_lower_part(lmax, band_lmax)] += alm * response.take(degrees(band_lmax))


def power_spectrum(alm: np.ndarray, lmax: int) -> np.ndarray:
    """Return C_ℓ along the last axis."""
    spectra = np.empty((*alm.shape[:-1], lmax + 1))
    for index in np.ndindex(alm.shape[:-1]):
        power = np.abs(alm[index].astype(complex, copy=False)) ** 2
        power[lmax + 1 :] *= 2  # each m > 0 stands for -m too
        spectra[index] = np.bincount(degrees(lmax), power)
    return spectra / (2 * np.arange(lmax + 1) + 1)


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
    m = np.repeat(np.arange(lmax + 1), np.arange(lmax + 1, 0, -1))
    alm = by_degree[ell * (ell + 1) // 2 + m]
    alm[: lmax + 1].imag = 0
    alm[lmax + 1 :] *= np.sqrt(0.5)
    return alm


@lru_cache(maxsize=16)
def _rings(nside: int) -> dict[str, Any]:
    return dict(ducc0.healpix.Healpix_Base(nside, "RING").sht_info())


def _by_spin(n_components: int) -> list[tuple[slice, int]]:
    """Split T, (Q, U) or (I, Q, U) into what one transform takes."""
    scalar = [(slice(0, 1), 0)] if n_components != 2 else []
    return scalar + ([(slice(-2, None), 2)] if n_components > 1 else [])


def synthesise(alm: np.ndarray, lmax: int, nside: int, threads: int = 1) -> np.ndarray:
    """Take T, (E, B) or (T, E, B) to RING maps of I, (Q, U) or (I, Q, U)."""
    maps = np.empty((len(alm), 12 * nside**2), alm.real.dtype)
    synthesise_into(maps, alm, lmax, threads)
    return maps


def synthesise_into(maps: np.ndarray, alm: np.ndarray, lmax: int, threads: int) -> None:
    rings = _rings(nside_of(maps.shape[-1]))
    for part, spin in _by_spin(len(alm)):
        ducc0.sht.synthesis(
            alm=alm[part],
            map=maps[part],
            lmax=lmax,
            spin=spin,
            nthreads=_useful_threads(threads, lmax),
            **rings,
        )


def quadrature(maps: np.ndarray, lmax: int, threads: int = 1) -> np.ndarray:
    """Return a first estimate of the a_ℓm, with every pixel weighed alike."""
    rings = _rings(nside_of(maps.shape[-1]))
    alm = np.empty((len(maps), n_coefficients(lmax)), np.result_type(maps, 1j))
    for part, spin in _by_spin(len(maps)):
        ducc0.sht.adjoint_synthesis(
            map=maps[part],
            alm=alm[part],
            lmax=lmax,
            spin=spin,
            nthreads=_useful_threads(threads, lmax),
            **rings,
        )
    alm *= 4 * np.pi / maps.shape[-1]
    return alm


def _low_order_round_trip(
    alm: np.ndarray, lmax: int, mmax: int, nside: int, threads: int
) -> np.ndarray:
    """Return the quadrature of the synthesis of m ≤ mmax, with no full map."""
    rings, m = _rings(nside), np.arange(mmax + 1, dtype=np.uint64)
    # A long ring gives each order back, times its length. Only short ones mix orders.
    short = rings["nphi"] <= 2 * mmax
    lengths = rings["nphi"][short]
    caps = {
        "nphi": lengths,
        "phi0": rings["phi0"][short],
        "ringstart": lengths.cumsum() - lengths,
    }
    layout = {
        "lmax": lmax,
        "theta": rings["theta"],
        "nthreads": _useful_threads(threads, lmax),
    }
    layout |= {"mval": m, "mstart": m * (2 * lmax + 1 - m) // 2}
    result = np.empty_like(alm)
    for part, spin in _by_spin(len(alm)):
        legendre = ducc0.sht.alm2leg(alm=alm[part], spin=spin, **layout)
        cap_maps = ducc0.sht.leg2map(leg=legendre[:, short], **caps)
        legendre *= rings["nphi"][:, None]
        legendre[:, short] = ducc0.sht.map2leg(map=cap_maps, mmax=mmax, **caps)
        ducc0.sht.leg2alm(leg=legendre, alm=result[part], spin=spin, **layout)
    return result * np.pi / (3 * nside**2)


def analyse(maps: np.ndarray, lmax: int, n_iter: int, threads: int = 1) -> np.ndarray:
    """Invert `synthesise`, with `n_iter` refinements of every order m.

    Up to lmax = 2·nside the quadrature errs mostly around the poles, which only the
    lowest orders reach. Those are always refined, for a small part of the cost.
    """
    alm = quadrature(maps, lmax, threads)
    orders = [min(mmax, lmax) for mmax in _POLAR_ORDERS]
    sizes = [n_coefficients(lmax) - n_coefficients(lmax - mmax - 1) for mmax in orders]
    measured = alm[:, : max(sizes)].copy()
    for mmax, size in zip(orders, sizes, strict=True):
        echo = _low_order_round_trip(
            alm[:, :size], lmax, mmax, nside_of(maps.shape[-1]), threads
        )
        alm[:, :size] += measured[:, :size] - echo
    for _ in range(n_iter):
        residual = synthesise(alm, lmax, nside_of(maps.shape[-1]), threads)
        residual -= maps
        alm -= quadrature(residual, lmax, threads)
    return alm


def _grid_options(grid: np.ndarray, threads: int) -> dict[str, Any]:
    lmax = len(grid) - 1
    nthreads = _useful_threads(threads, lmax)
    return {"lmax": lmax, "spin": 0, "geometry": "GL", "nthreads": nthreads}


def synthesise_grid(grid: np.ndarray, alm: np.ndarray, threads: int) -> None:
    """Fill a Gauss-Legendre grid of lmax + 1 rings with a scalar field."""
    ducc0.sht.synthesis_2d(
        alm=alm.astype(np.result_type(grid, 1j), copy=False)[None],
        map=grid[None],
        **_grid_options(grid, threads),
    )


def analyse_grid(grid: np.ndarray, threads: int) -> np.ndarray:
    """Invert `synthesise_grid`, exactly."""
    return ducc0.sht.analysis_2d(map=grid[None], **_grid_options(grid, threads))[0]


@lru_cache(maxsize=256)
def grid_rings(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the colatitude of each Gauss-Legendre ring and its share of the sky."""
    share = ducc0.misc.GL_weights(lmax + 1, 1)
    return ducc0.misc.GL_thetas(lmax + 1), share / share.sum()


def fast_length(length: int) -> int:
    """Return the shortest ring of at least this length that has a fast FFT."""
    return int(ducc0.fft.good_size(length, True))
