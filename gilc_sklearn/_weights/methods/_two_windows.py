"""The adaptive method."""

import numpy as np

from ..._algebra.subspace import (
    Decomposition,
    Modes,
    Problem,
    complement,
    diagonalise,
    noise_factors,
)


class TwoWindows(Decomposition):
    """Find the modes in one window, and rid them of A with weights U from another.

    The filter is B = (I − A U) G, where G keeps the modes that are free of A. U may
    have rows for only the first columns of A.
    """

    def __init__(self, problem: Problem) -> None:
        covariance, deprojected = problem.covariance, problem.deprojected
        weights = problem.weights
        if weights is None:  # nothing is deprojected
            weights = deprojected.T
        colour, whiten = noise_factors(problem.noise)
        free = complement(whiten @ deprojected)
        into = whiten.mT @ free
        self.eigenvalues, rotation = diagonalise(into.mT @ covariance @ into)
        self._unmixing, modes = into @ rotation, colour @ free @ rotation
        self._mixing = modes - deprojected[:, : weights.shape[-2]] @ (weights @ modes)

    def modes(self, threshold: float) -> Modes:
        values = self.eigenvalues
        kept = values > threshold if threshold else np.ones(values.shape, bool)
        share = 1 - 1 / np.maximum(values, 1)
        return Modes(values, self._mixing, self._unmixing, share, kept.sum(axis=-1))
