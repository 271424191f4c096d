"""Continuing rows and columns behind a mask, by diffusion from coarse to fine."""

import numpy as np
from scipy import ndimage, sparse

_SWEEPS = 12
_RIM = (
    6  # pixels that each level relaxes; further out the coarser level is smooth enough
)


def _halved(values: np.ndarray) -> np.ndarray:
    even = np.pad(values, [(0, size % 2) for size in values.shape])
    rows = even[::2] + even[1::2]
    return rows[:, ::2] + rows[:, 1::2]


def _doubled(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Interpolate linearly. The columns wrap around, and the rows do not."""
    for axis, mode in enumerate(("clip", "wrap")):
        index = np.arange(shape[axis])
        own, other = (
            values.take(places, axis, mode=mode)  # type: ignore[call-overload]
            for places in (index // 2, index // 2 + 2 * (index % 2) - 1)
        )
        own *= 0.75
        own += 0.25 * other
        values = own
    return values


class _Level:
    def __init__(self, counts: np.ndarray) -> None:
        self._counts, (n_rows, n_columns) = counts, counts.shape
        near = ndimage.maximum_filter(
            counts > 0, 2 * _RIM + 1, mode=("nearest", "wrap")
        )
        self._rim = np.flatnonzero(near & (counts == 0))
        row, column = np.divmod(self._rim[:, None], n_columns)
        down, across = np.delete(np.indices((3, 3)).reshape(2, -1) - 1, 4, axis=1)
        neighbours = (row + down).clip(0, n_rows - 1) * n_columns
        neighbours += (column + across) % n_columns
        starts = 8 * np.arange(self._rim.size + 1)
        self._average = sparse.csr_array(
            (np.full(neighbours.size, 1 / 8), neighbours.ravel(), starts),
            (self._rim.size, counts.size),
        )

    def refined(self, coarser: np.ndarray, sums: np.ndarray) -> np.ndarray:
        values = _doubled(coarser, sums.shape)
        np.divide(sums, self._counts, out=values, where=self._counts > 0)
        flat = values.reshape(-1)
        for _ in range(_SWEEPS):
            flat[self._rim] = self._average @ flat
        return values


class Diffusion:
    """The result is multiplied by each row's `taper`, so that it ends with no step."""

    def __init__(self, observed: np.ndarray, taper: np.ndarray) -> None:
        self._observed, self._taper, self._levels = observed, taper[:, None], []
        counts = observed.astype(np.float32)
        while counts.size > 1:
            self._levels.append(_Level(counts))
            counts = _halved(counts)
        self._count = counts

    def __call__(self, ring_map: np.ndarray) -> np.ndarray:
        given = ring_map.reshape(self._observed.shape)
        sums = [np.where(self._observed, given, 0).astype(float, copy=False)]
        for _ in self._levels:
            sums.append(_halved(sums[-1]))
        values = sums.pop() / self._count
        for level in reversed(self._levels):
            values = level.refined(values, sums.pop())
        values *= self._taper
        return values.reshape(-1)
