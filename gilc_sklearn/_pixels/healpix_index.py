"""HEALPix bookkeeping, on ducc0 because healpy is slow to import."""

import math
from functools import lru_cache

import ducc0
import numpy as np

from .._limits import MAX_NSIDE

_CHUNK = 2**16  # pixels


def nside_of(n_pix: int, name: str = "The map") -> int:
    nside = math.isqrt(n_pix // 12)
    if n_pix == 0 or 12 * nside**2 != n_pix:
        raise ValueError(
            f"{name} has {n_pix} pixels along its last axis, but a full-sky HEALPix "
            "map has 12·nside². Put pixels on the last axis, and mark the missing "
            "ones as NaN instead of leaving them out. A CAR map "
            "must be a pixell ndmap, with its WCS."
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


@lru_cache(maxsize=16)
def reordering(nside: int, nest: bool) -> np.ndarray:
    """Return where each NESTED pixel, or each RING one, is in the other ordering."""
    check_nested(nside, "NESTED ordering, a mask or a change of resolution")
    base, index = _base(nside, nest=True), np.empty(12 * nside**2, np.uint32)
    convert = base.nest2ring if nest else base.ring2nest
    for start in range(0, index.size, _CHUNK):
        stop = min(start + _CHUNK, index.size)
        index[start:stop] = convert(np.arange(start, stop))
    return index


def gather(maps: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return ``maps[..., index]``, without widening the whole index as NumPy would."""
    maps = np.ascontiguousarray(maps)  # or else each `take` would copy it all
    result = np.empty((*maps.shape[:-1], index.size), maps.dtype)
    for start in range(0, index.size, _CHUNK):
        part = np.s_[..., start : start + _CHUNK]
        result[part] = maps.take(index[part], axis=-1)
    return result


def to_nested(maps: np.ndarray) -> np.ndarray:
    return gather(maps, reordering(nside_of(maps.shape[-1]), nest=True))


def to_ring(maps: np.ndarray) -> np.ndarray:
    return gather(maps, reordering(nside_of(maps.shape[-1]), nest=False))


def angles(nside: int, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    theta, phi = _base(nside).pix2ang(pixels).T
    return theta, phi


def directions(nside: int, pixels: np.ndarray, nest: bool = False) -> np.ndarray:
    return _base(nside, nest).pix2vec(pixels)


def pixels_at(nside: int, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    phi = phi % (2 * np.pi)  # ducc0 fails on some others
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
    children = values.reshape(n_pix, -1)
    return np.einsum("pc->p", children, dtype=float) / children.shape[1]
