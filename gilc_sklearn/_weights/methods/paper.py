"""The method of the 2011 paper, to the letter."""

import numpy as np

from ..._algebra.subspace import (
    Decomposition,
    Modes,
    Problem,
    complement,
    diagonalise,
)


class Method(Decomposition):
    """Sections 3.4 and 3.5 of the paper: find the signal, then remove a and b."""

    extensible = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.eigenvalues, self._vectors = diagonalise(self._whitened)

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
            shares, turn = diagonalise((basis.mT * (1 - 1 / values)) @ basis)
            basis = basis @ turn
            inverse = whitened[cells][..., :size] * np.sqrt(values - 1) / values
            mixing[cells, :, :rank] = signal @ basis
            unmixing[cells, :, :rank] = inverse @ basis / shares[:, None, :]
            share[cells, :rank] = shares
        ranks = np.maximum(n_signal - n_deprojected, 0)
        return Modes(self.eigenvalues, mixing, unmixing, share, ranks)
