"""The foreground subspace of a batch of covariance matrices.

Arrays have any leading batch axes. In the paper's symbols, `covariance` is R, `noise`
is R_N and the columns of `deprojected` are the mixing vectors a and b.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.optimize import brentq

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


def _diagonalise(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrices)
    return values[..., ::-1], vectors[..., ::-1]


def complement(vectors: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of what the columns do not span."""
    size, count = vectors.shape[-2:]
    if count == 0:
        return np.eye(size)
    return np.linalg.qr(vectors, mode="complete").Q[..., count:]


def _noise_factors(noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
    colour, whiten = _noise_factors(noise)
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

    def __init__(
        self, covariance: np.ndarray, noise: np.ndarray, deprojected: np.ndarray
    ) -> None:
        self._colour, self._whiten = _noise_factors(noise)
        self._whitened = self._whiten @ covariance @ self._whiten.mT
        self._deprojected = deprojected

    def modes(self, threshold: float) -> Modes:
        raise NotImplementedError

    def strongest(self, count: int) -> Modes:
        """Keep so many modes everywhere, however faint."""
        return replace(self.modes(0), rank=np.full(self.eigenvalues.shape[:-1], count))


class Projected(Decomposition):
    """Remove the deprojected directions, then diagonalise what is left."""

    def __init__(
        self, covariance: np.ndarray, noise: np.ndarray, deprojected: np.ndarray
    ) -> None:
        super().__init__(covariance, noise, deprojected)
        free = complement(self._whiten @ deprojected)
        self.eigenvalues, rotation = _diagonalise(free.mT @ self._whitened @ free)
        self._vectors = free @ rotation
        # R V = V d + cross, where `cross` lies along the deprojected directions.
        # Keeping the two apart stops bright modes' rounding from reaching faint ones.
        along = np.eye(covariance.shape[-1]) - free @ free.mT
        self._cross = along @ self._whitened @ self._vectors

    def modes(self, threshold: float) -> Modes:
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


class Full(Projected):
    """Keep every dimension: B = I − A(AᵗR⁻¹A)⁻¹AᵗR⁻¹, whatever the noise."""

    def modes(self, threshold: float) -> Modes:
        values = self.eigenvalues
        resolved = values > np.finfo(float).eps * values[..., :1]
        return self._modes(np.ones(values.shape, bool), np.where(resolved, values, 0))


class TwoWindows(Decomposition):
    """Find the modes in one window, and rid them of A with weights U from another.

    The filter is B = (I − A U) G, where G keeps the modes that are free of A. U may
    have rows for only the first columns of A.
    """

    def __init__(
        self,
        covariance: np.ndarray,
        noise: np.ndarray,
        deprojected: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        colour, whiten = _noise_factors(noise)
        free = complement(whiten @ deprojected)
        into = whiten.mT @ free
        self.eigenvalues, rotation = _diagonalise(into.mT @ covariance @ into)
        self._unmixing, modes = into @ rotation, colour @ free @ rotation
        self._mixing = modes - deprojected[:, : weights.shape[-2]] @ (weights @ modes)

    def modes(self, threshold: float) -> Modes:
        values = self.eigenvalues
        kept = values > threshold if threshold else np.ones(values.shape, bool)
        share = 1 - 1 / np.maximum(values, 1)
        return Modes(values, self._mixing, self._unmixing, share, kept.sum(axis=-1))


class Paper(Decomposition):
    """Sections 3.4 and 3.5 of the paper: find the signal, then remove a and b."""

    def __init__(
        self, covariance: np.ndarray, noise: np.ndarray, deprojected: np.ndarray
    ) -> None:
        super().__init__(covariance, noise, deprojected)
        self.eigenvalues, self._vectors = _diagonalise(self._whitened)

    def modes(self, threshold: float) -> Modes:
        n_channels, n_deprojected = self._deprojected.shape
        shape = self.eigenvalues.shape[:-1]
        n_signal = (self.eigenvalues > threshold).sum(axis=-1)
        mixing = np.zeros((*shape, n_channels, n_channels - n_deprojected))
        unmixing = np.zeros_like(mixing)
        share = np.zeros((*shape, n_channels - n_deprojected))
        coloured = self._colour @ self._vectors
        whitened = self._whiten.mT @ self._vectors
        for size in np.unique(n_signal[n_signal > n_deprojected]):
            cells, rank = n_signal == size, size - n_deprojected
            values = self.eigenvalues[cells][:, None, :size]
            signal = coloured[cells][..., :size] * np.sqrt(values - 1)  # M
            orthonormal, triangle = np.linalg.qr(signal)
            projection = np.linalg.solve(triangle, orthonormal.mT @ self._deprojected)
            basis = complement(projection)  # V
            # Turning V so that Fᵗ R⁻¹ F is diagonal leaves B as it is.
            shares, turn = _diagonalise((basis.mT * (1 - 1 / values)) @ basis)
            basis = basis @ turn
            inverse = whitened[cells][..., :size] * np.sqrt(values - 1) / values
            mixing[cells, :, :rank] = signal @ basis
            unmixing[cells, :, :rank] = inverse @ basis / shares[:, None, :]
            share[cells, :rank] = shares
        ranks = np.maximum(n_signal - n_deprojected, 0)
        return Modes(self.eigenvalues, mixing, unmixing, share, ranks)
