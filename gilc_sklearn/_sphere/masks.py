"""Masks, and linear ways to fill the sky behind them. Masks are NESTED here."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from . import harmonics, pixels

_SWEEPS = 12
_WHOLE_MASK_NSIDE = 128  # finer levels relax only a rim, to bound time and memory
_PURIFYING_STEPS = 12


def sky_fraction_of(mask: np.ndarray | None) -> float:
    return 1.0 if mask is None else float(mask.mean(dtype=float))


def resample_mask(mask: np.ndarray, nside: int) -> np.ndarray:
    """Change a mask's nside. A large pixel is masked if any part of it is."""
    resampled = pixels.resample_nested(mask, nside).astype(np.float32)
    if resampled.size < mask.size:
        resampled[(mask.reshape(resampled.size, -1) == 0).any(axis=1)] = 0
    return resampled


@dataclass(frozen=True, eq=False)
class _Level:
    counts: np.ndarray  # observed input pixels in each pixel of this level
    rim: np.ndarray
    average: sparse.csr_array  # of the neighbours of each rim pixel


def _rim(counts: np.ndarray) -> np.ndarray:
    nside = pixels.nside_of(counts.size)
    if nside <= _WHOLE_MASK_NSIDE:
        return np.flatnonzero(counts == 0)
    near = counts.reshape(-1, 64).max(axis=1) > 0
    near[pixels.nested_neighbours(nside // 8, np.flatnonzero(near))] = True
    return np.flatnonzero(np.repeat(near, 64) & (counts == 0))


def _level(counts: np.ndarray) -> _Level:
    rim = _rim(counts)
    neighbours = pixels.nested_neighbours(pixels.nside_of(counts.size), rim).ravel()
    starts = np.arange(0, neighbours.size + 1, 8)
    average = sparse.csr_array(
        (np.full(neighbours.size, 1 / 8), neighbours, starts), (rim.size, counts.size)
    )
    return _Level(counts, rim, average)


class Filler:
    """Continues a map smoothly behind a mask, by diffusion from coarse to fine.

    Zeros would leave an edge, which spreads over every needlet band.
    """

    def __init__(self, observed: np.ndarray) -> None:
        self._hidden = pixels.to_ring(~observed)
        self._levels = [_level(observed)]
        while self._levels[-1].counts.size > 12:
            counts = self._levels[-1].counts.reshape(-1, 4).sum(axis=1, dtype=np.int32)
            self._levels.append(_level(counts))

    def diffuse(self, ring_map: np.ndarray) -> np.ndarray:
        sums = [pixels.to_nested(np.where(self._hidden, 0, ring_map))]
        for _ in self._levels[1:]:
            sums.append(sums[-1].reshape(-1, 4).sum(axis=1))
        values = np.full(3, sums[-1].sum() / self._levels[-1].counts.sum())
        for level, total in zip(self._levels[::-1], sums[::-1], strict=True):
            values = np.repeat(values, 4)
            np.divide(total, level.counts, out=values, where=level.counts > 0)
            for _ in range(_SWEEPS):
                values[level.rim] = level.average @ values
        return pixels.to_ring(values)

    def purify(self, stokes: np.ndarray, lmax: int, threads: int) -> None:
        """Refill Q and U behind the mask with the E modes that continue the data.

        The cut then turns far less E into B. The steps have fixed sizes, unlike
        those of conjugate gradients, so that the result is linear in the maps.
        """
        nside = pixels.nside_of(stokes.shape[-1])
        previous = stokes[:, self._hidden]
        for step in range(_PURIFYING_STEPS):
            alm = harmonics.quadrature(stokes, lmax, threads)
            alm[1] = 0
            fill = harmonics.synthesise(alm, lmax, nside, threads)[:, self._hidden]
            momentum = step / (step + 3) if step < _PURIFYING_STEPS - 1 else 0
            stokes[:, self._hidden] = fill + momentum * (fill - previous)
            previous = fill


def without_dipole(ring_map: np.ndarray, observed: np.ndarray | None) -> np.ndarray:
    """Subtract the monopole and dipole that best fit the observed pixels."""
    nside = pixels.nside_of(ring_map.size)
    chunks = np.array_split(np.arange(ring_map.size), max(ring_map.size >> 20, 1))

    def design(chunk: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(chunk.size), pixels.directions(nside, chunk)])

    normal, projection = np.zeros((4, 4)), np.zeros(4)
    for chunk in chunks:
        seen = chunk if observed is None else chunk[observed[chunk]]
        columns = design(seen)
        normal += columns.T @ columns
        projection += columns.T @ ring_map[seen]
    fit = np.linalg.lstsq(normal, projection)[0]
    return np.concatenate([ring_map[chunk] - design(chunk) @ fit for chunk in chunks])


def mask_spectrum(mask: np.ndarray) -> np.ndarray:
    """Return the large-scale C_ℓ of a mask."""
    coarse = pixels.to_ring(pixels.resample_nested(mask, 64).astype(float))
    return harmonics.power_spectrum(harmonics.quadrature(coarse[None], 128), 128)[0]
