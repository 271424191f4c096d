"""Continuing a HEALPix map behind a mask, by diffusion from coarse to fine."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .healpix_index import nested_neighbours, nside_of, to_nested, to_ring

_SWEEPS = 12
_WHOLE_MASK_NSIDE = 128  # finer levels relax only a rim, to bound time and memory


@dataclass(frozen=True, eq=False)
class _Level:
    counts: np.ndarray  # observed input pixels in each pixel of this level
    rim: np.ndarray
    average: sparse.csr_array  # of the neighbours of each rim pixel


def _rim(counts: np.ndarray) -> np.ndarray:
    nside = nside_of(counts.size)
    if nside <= _WHOLE_MASK_NSIDE:
        return np.flatnonzero(counts == 0)
    near = counts.reshape(-1, 64).max(axis=1) > 0
    near[nested_neighbours(nside // 8, np.flatnonzero(near))] = True
    return np.flatnonzero(np.repeat(near, 64) & (counts == 0))


def _level(counts: np.ndarray) -> _Level:
    rim = _rim(counts)
    neighbours = nested_neighbours(nside_of(counts.size), rim).ravel()
    starts = np.arange(0, neighbours.size + 1, 8)
    average = sparse.csr_array(
        (np.full(neighbours.size, 1 / 8), neighbours, starts), (rim.size, counts.size)
    )
    return _Level(counts, rim, average)


class Diffusion:
    """Takes RING maps, and works on them as NESTED."""

    def __init__(self, observed: np.ndarray) -> None:
        self._hidden = ~observed
        self._levels = [_level(to_nested(observed))]
        while self._levels[-1].counts.size > 12:
            counts = self._levels[-1].counts.reshape(-1, 4).sum(axis=1, dtype=np.int32)
            self._levels.append(_level(counts))

    def __call__(self, ring_map: np.ndarray) -> np.ndarray:
        sums = [to_nested(np.where(self._hidden, 0, ring_map))]
        for _ in self._levels[1:]:
            sums.append(sums[-1].reshape(-1, 4).sum(axis=1))
        values = np.full(3, sums[-1].sum() / self._levels[-1].counts.sum())
        for level, total in zip(self._levels[::-1], sums[::-1], strict=True):
            values = np.repeat(values, 4)
            np.divide(total, level.counts, out=values, where=level.counts > 0)
            for _ in range(_SWEEPS):
                values[level.rim] = level.average @ values
        return to_ring(values)
