"""Continuing a HEALPix map behind a mask, by diffusion from coarse to fine."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .healpix_index import gather, nested_neighbours, nside_of, reordering, to_nested

_SWEEPS = 12
_WHOLE_MASK_NSIDE = 128  # finer levels relax only a rim, to bound time and memory
_RIM = 8  # pixels


@dataclass(frozen=True, eq=False)
class _Level:
    counts: np.ndarray  # observed input pixels in each pixel of this level
    rim: np.ndarray
    # The mean of each rim pixel's neighbours: of those on the rim, and of the others.
    inner: sparse.csr_array
    outer: sparse.csr_array

    def refined(self, coarser: np.ndarray, sums: np.ndarray) -> np.ndarray:
        values = np.repeat(coarser, 4)
        np.divide(sums, self.counts, out=values, where=self.counts > 0)
        rim, fixed = values.take(self.rim), self.outer @ values
        for _ in range(_SWEEPS):
            rim = self.inner @ rim
            rim += fixed
        values[self.rim] = rim
        return values


def _widened(marked: np.ndarray) -> np.ndarray:
    wider = marked.copy()
    wider[nested_neighbours(nside_of(marked.size), np.flatnonzero(marked))] = True
    return wider


def _level(counts: np.ndarray, blocks: np.ndarray | None = None) -> _Level:
    """With `blocks`, the level holds only those, end to end, and relaxes a rim."""
    hidden = counts == 0
    if blocks is not None:
        hidden &= np.repeat(_widened(~hidden.reshape(-1, _RIM**2).all(axis=1)), _RIM**2)
    rim = np.flatnonzero(hidden)
    neighbours = nested_neighbours(nside_of(counts.size), rim).ravel()
    if blocks is not None:
        size = counts.size // blocks.size
        skipped = np.cumsum(~blocks) * size
        rim, neighbours = (p - skipped[p // size] for p in (rim, neighbours))
        counts = _within(counts, blocks)
    kind = np.int32 if max(neighbours.size, counts.size) < 2**31 else np.int64
    places = np.full(counts.size, -1, kind)
    places[rim] = np.arange(rim.size)
    on_rim = places[neighbours]

    def average(chosen: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
        starts = np.r_[0, chosen.reshape(-1, 8).sum(axis=1).cumsum()].astype(kind)
        used = columns[chosen].astype(kind, copy=False)
        return sparse.csr_array(
            (np.full(used.size, 1 / 8), used, starts), (rim.size, size)
        )

    inner = average(on_rim >= 0, on_rim, rim.size)
    return _Level(counts, rim, inner, average(on_rim < 0, neighbours, counts.size))


def _within(values: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    return values.reshape(blocks.size, -1)[blocks].ravel()


def _parent_sums(values: np.ndarray) -> np.ndarray:
    total = values[::4].astype(np.result_type(values, np.int32))
    for child in (1, 2, 3):
        total += values[child::4]
    return total


class Diffusion:
    """Takes RING maps, and works on them as NESTED.

    The fine levels leave out the blocks of sky that lie far from any observed pixel.
    """

    def __init__(self, observed: np.ndarray) -> None:
        nside, counts = nside_of(observed.size), to_nested(observed)
        n_coarse = 12 * min(nside, _WHOLE_MASK_NSIDE) ** 2
        n_blocks = 12 * min(nside, 2 * _WHOLE_MASK_NSIDE // _RIM) ** 2
        blocks = _widened(_widened(counts.reshape(n_blocks, -1).max(axis=1)))
        self._blocks, self._hidden = blocks, ~_within(counts, blocks)
        self._sources = _within(reordering(nside, nest=True), blocks)
        self._fine, self._coarse = [], []
        while counts.size >= 12:
            if counts.size > n_coarse:
                self._fine.append(_level(counts, blocks))
            else:
                self._coarse.append(_level(counts))
            counts = _parent_sums(counts)
        # Where each pixel is found among the coarse values and, after them, the fine.
        coarse = np.arange(n_coarse, dtype=np.uint32)
        places = np.repeat(coarse, observed.size // n_coarse).reshape(n_blocks, -1)
        fine = np.arange(n_coarse, n_coarse + self._sources.size, dtype=np.uint32)
        places[blocks] = fine.reshape(-1, places.shape[1])
        self._places = gather(places.ravel(), reordering(nside, nest=False))

    def __call__(self, ring_map: np.ndarray) -> np.ndarray:
        seen = gather(ring_map, self._sources)
        np.copyto(seen, 0, where=self._hidden)
        fine, blocks = [seen.astype(float, copy=False)], self._blocks
        for _ in self._fine:
            fine.append(_parent_sums(fine[-1]))
        whole = np.zeros(self._coarse[0].counts.size).reshape(blocks.size, -1)
        whole[blocks] = fine.pop().reshape(-1, whole.shape[1])
        sums = [whole.ravel()]
        for _ in self._coarse[1:]:
            sums.append(_parent_sums(sums[-1]))
        coarse = np.full(3, sums[-1].sum() / self._coarse[-1].counts.sum())
        for level in reversed(self._coarse):
            coarse = level.refined(coarse, sums.pop())
        values = _within(coarse, blocks)
        for level in reversed(self._fine):
            values = level.refined(values, fine.pop())
        del seen
        values = np.concatenate([coarse, values])
        return gather(values, self._places)
