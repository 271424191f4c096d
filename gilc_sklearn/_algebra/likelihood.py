"""The posterior of one amplitude in a model of bandpowers.

The mean square P of ν Gaussian modes of variance M follows a χ² distribution, so
−2 ln L = Σ ν (P/M + ln M). That holds for a single mode, where a Gaussian would not.
"""

import itertools

import numpy as np

_REACH = 9  # in σ, since few modes give long tails
_STEPS = 401
_NUISANCE = np.linspace(-6, 6, 17)  # in σ; such steps sum a smooth peak all but exactly


def _best_fit(
    power: np.ndarray,
    n_modes: np.ndarray,
    known: np.ndarray,
    shapes: np.ndarray,
    precisions: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the amplitudes and about their covariance, by Fisher's scoring."""
    amplitudes = np.zeros(len(shapes))
    for _ in range(100):
        model = known + amplitudes @ shapes
        weighted = shapes * n_modes / (2 * model**2)
        covariance = np.linalg.inv(weighted @ shapes.T + np.diag(precisions))
        step = covariance @ (weighted @ (power - model) - precisions * amplitudes)
        amplitudes += step / max(2, 2 * (-(step @ shapes) / model).max())
    # Where the model is low by chance, its own curvature would understate the tails.
    weighted = shapes * n_modes / (2 * np.maximum(model, known / 2) ** 2)
    return amplitudes, np.linalg.inv(weighted @ shapes.T + np.diag(precisions))


def posterior(
    power: np.ndarray,
    n_modes: np.ndarray,
    known: np.ndarray,
    shapes: np.ndarray,
    precisions: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit M = known + amplitudes · shapes, wherever M is positive.

    Each amplitude has a Gaussian prior about zero, which a precision of 0 makes flat.
    Return a grid of the first amplitude, its density with the others marginalised, and
    the best fit of them all.
    """
    best, covariance = _best_fit(power, n_modes, known, shapes, precisions)
    # Along these axes the others are independent of the first, and of each other.
    axes = np.linalg.cholesky(covariance)
    line = best + np.linspace(-_REACH, _REACH, _STEPS)[:, None] * axes[:, 0]
    logs = []
    for offsets in itertools.product(_NUISANCE, repeat=len(shapes) - 1):
        amplitudes = line + axes[:, 1:] @ offsets
        model = known + amplitudes @ shapes
        valid = (model > 0).all(axis=1)
        model = np.where(valid[:, None], model, 1)
        misfit = (power / model + np.log(model)) @ n_modes + amplitudes**2 @ precisions
        logs.append(np.where(valid, -misfit / 2, -np.inf))
    density = np.exp(np.array(logs) - np.max(logs)).sum(axis=0)
    return line[:, 0], density / np.trapezoid(density, line[:, 0]), best
