"""The foreground subspace of a batch of covariance matrices.

Arrays have any leading batch axes. In the paper's symbols, `covariance` is R, `noise`
is R_N and the columns of `deprojected` are the mixing vectors a and b.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.optimize import brentq

from .. import _tuning as tuning

# AIC keeps a mode when its term d - ln d - 1 exceeds the penalty of 2.
AIC_THRESHOLD: float = brentq(lambda d: d - np.log(d) - 3, 2, 10, xtol=1e-14)


@dataclass(frozen=True, eq=False)
class Modes:
    """Foreground modes, strongest first, in the channels' own units.

    The filter is B = mixing · diag(gain) · unmixingᵗ over the first `rank` columns,
    for which unmixingᵗ · mixing = I.
    """

    eigenvalues: np.ndarray  # of the whitened covariance; compared with the threshold
    mixing: np.ndarray  # F
    unmixing: np.ndarray
    signal_share: np.ndarray
    rank: np.ndarray


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a method may know of one band, at each of its places."""

    covariance: np.ndarray
    noise: np.ndarray
    deprojected: np.ndarray  # (channel, component)
    # U, (..., component, channel): reads the first of those components off the maps.
    weights: np.ndarray | None = None


def joined(parts: Sequence[Modes]) -> Modes:
    """Stack modes along a new first axis. Any with fewer columns get empty ones."""

    def stack(name: str) -> np.ndarray:
        arrays = [getattr(part, name) for part in parts]
        if len(arrays) == 1:
            return arrays[0][None]
        stacked = np.zeros_like(
            arrays[0], shape=(len(arrays), *max(a.shape for a in arrays))
        )
        for target, values in zip(stacked, arrays, strict=True):
            target[..., : values.shape[-1]] = values
        return stacked

    return Modes(*(stack(field.name) for field in fields(Modes)))


def diagonalise(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrices)
    return values[..., ::-1], vectors[..., ::-1]


def complement(vectors: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of what the columns do not span."""
    size, count = vectors.shape[-2:]
    if count == 0:
        return np.eye(size)
    return np.linalg.qr(vectors, mode="complete").Q[..., count:]


def noise_factors(noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return L and L⁻¹, where L Lᵗ is the noise covariance."""
    # Scaling first makes the inverse indifferent to the channels' units.
    sigma = np.sqrt(np.diagonal(noise, axis1=-2, axis2=-1))[..., None]
    root = np.linalg.cholesky(noise / (sigma * sigma.mT))
    return sigma * root, np.linalg.inv(root) / sigma.mT


def above_noise(
    covariance: np.ndarray, noise: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """Return covariance − noise, with no mode below `floor` times the noise.

    The plain difference is negative along some of the directions that hold only noise,
    where an ILC would then put boundless weight.
    """
    colour, whiten = noise_factors(noise)
    values, vectors = np.linalg.eigh(whiten @ covariance @ whiten.mT)
    modes = colour @ vectors
    return (
        covariance
        - noise
        + modes * np.maximum(floor + 1 - values, 0)[..., None, :] @ modes.mT
    )


class Decomposition:
    """The eigenvectors of one method, ready to be cut at any threshold."""

    eigenvalues: np.ndarray
    # Whether it may be asked for a fixed number of modes, and give way to `TwoWindows`.
    extensible = True

    def __init__(self, problem: Problem) -> None:
        self._colour, self._whiten = noise_factors(problem.noise)
        self._whitened = self._whiten @ problem.covariance @ self._whiten.mT
        self._deprojected = problem.deprojected

    def modes(self, threshold: float) -> Modes:
        raise NotImplementedError

    def strongest(self, count: int) -> Modes:
        """Keep so many modes everywhere, however faint."""
        return replace(self.modes(0), rank=np.full(self.eigenvalues.shape[:-1], count))


class Projected(Decomposition):
    """Remove the deprojected directions, then diagonalise what is left."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        free = complement(self._whiten @ problem.deprojected)
        self.eigenvalues, rotation = diagonalise(free.mT @ self._whitened @ free)
        self._vectors = free @ rotation
        # R V = V d + cross, where `cross` lies along the deprojected directions.
        # Keeping the two apart stops bright modes' rounding from reaching faint ones.
        along = np.eye(free.shape[-2]) - free @ free.mT
        self._cross = along @ self._whitened @ self._vectors

    def modes(self, threshold: float | np.ndarray) -> Modes:
        kept = self.eigenvalues > threshold
        return self._modes(kept, self.eigenvalues - 1)

    def strongest(self, count: int) -> Modes:
        values = self.eigenvalues
        kept = np.broadcast_to(np.arange(values.shape[-1]) < count, values.shape)
        # A mode near the noise has no signal to divide by.
        return self._modes(kept, np.maximum(values - 1, values / 2))

    def _modes(self, kept: np.ndarray, power: np.ndarray) -> Modes:
        slope = np.divide(1, power, out=np.zeros_like(power), where=kept & (power > 0))
        mixing = self._vectors + self._cross * slope[..., None, :]
        return Modes(
            eigenvalues=self.eigenvalues,
            mixing=self._colour @ mixing,
            unmixing=self._whiten.mT @ self._vectors,
            signal_share=1 - 1 / np.maximum(self.eigenvalues, 1),
            rank=kept.sum(axis=-1),
        )


def with_foregrounds_raised(
    problem: Problem, weight: float, n_modes: float | np.ndarray
) -> np.ndarray:
    """Return R + (weight − 1) F, where F holds the modes that stand above the noise.

    Its ILC minimises the noise plus `weight` times the foregrounds. Among N modes, pure
    noise reaches eigenvalues of (1 + √(n/N))² (Marchenko & Pastur 1967).
    """
    found = Projected(problem)
    n_free = found.eigenvalues.shape[-1]
    edge = (1 + tuning.NOISE_EDGE * np.sqrt(n_free / np.asarray(n_modes)))[
        ..., None
    ] ** 2
    modes = found.modes(edge)
    power = np.where(modes.eigenvalues > edge, modes.eigenvalues - 1, 0)[..., None, :]
    return problem.covariance + (weight - 1) * (modes.mixing * power) @ modes.mixing.mT
