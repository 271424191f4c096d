"""HEALPix bookkeeping, on ducc0 because healpy is slow to import."""

import math
from functools import lru_cache

import ducc0
import numpy as np

from .._limits import MAX_NSIDE


def nside_of(n_pix: int, name: str = "The map") -> int:
    nside = math.isqrt(n_pix // 12)
    if n_pix == 0 or 12 * nside**2 != n_pix:
        raise ValueError(
            f"{name} has {n_pix} pixels along its last axis, but a full-sky HEALPix "
            "map has 12·nside². Put pixels on the last axis, and mark the missing "
            "ones as NaN instead of leaving them out."
        )
    if nside > MAX_NSIDE:
        raise ValueError(f"{name} has nside {nside}; the limit is {MAX_NSIDE}.")
    return nside


def check_nested(nside: int, purpose: str) -> None:
    if nside & (nside - 1):
        raise ValueError(
            f"{purpose} needs an nside that is a power of two, not {nside}. "
            "Resample the maps first."
        )


def _base(nside: int, nest: bool = False) -> ducc0.healpix.Healpix_Base:
    return ducc0.healpix.Healpix_Base(nside, "NEST" if nest else "RING")


@lru_cache(maxsize=2)
def _ring_index(nside: int) -> np.ndarray:
    """Return the RING number of each NESTED pixel."""
    check_nested(nside, "NESTED ordering, a mask or a change of resolution")
    index = _base(nside, nest=True).nest2ring(np.arange(12 * nside**2))
    return index.astype(np.uint32)


def to_nested(maps: np.ndarray) -> np.ndarray:
    return maps[..., _ring_index(nside_of(maps.shape[-1]))]


def to_ring(maps: np.ndarray) -> np.ndarray:
    ring = np.empty_like(maps)
    ring[..., _ring_index(nside_of(maps.shape[-1]))] = maps
    return ring


def angles(nside: int, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    theta, phi = _base(nside).pix2ang(pixels).T
    return theta, phi


def directions(nside: int, pixels: np.ndarray, nest: bool = False) -> np.ndarray:
    return _base(nside, nest).pix2vec(pixels)


def pixels_at(nside: int, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    return _base(nside).ang2pix(np.stack(np.broadcast_arrays(theta, phi), axis=-1))


def nested_neighbours(nside: int, pixels: np.ndarray) -> np.ndarray:
    """Return eight neighbours of each pixel; a missing one is the pixel itself."""
    found = _base(nside, nest=True).neighbors(pixels)
    return np.where(found < 0, pixels[:, None], found)


def resample_nested(values: np.ndarray, nside: int) -> np.ndarray:
    """Average or repeat a NESTED map's pixels to reach another nside."""
    n_pix = 12 * nside**2
    if n_pix >= values.size:
        return np.repeat(values, n_pix // values.size)
    return values.reshape(n_pix, -1).mean(axis=1, dtype=float)
