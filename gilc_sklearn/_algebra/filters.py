"""ILC weights for batches of matrices."""

import numpy as np

from .subspace import Modes


def _gains(modes: Modes, wiener: bool) -> np.ndarray:
    kept = np.arange(modes.mixing.shape[-1]) < modes.rank[..., None]
    return kept * modes.signal_share if wiener else kept


def multidimensional_filter(
    modes: Modes, wiener: bool, bypass: np.ndarray | None = None
) -> np.ndarray:
    """Return B, which takes the channels to the foregrounds in each channel.

    `bypass` acts on what the modes leave. It gives a channel that took no part in them
    its own map less the deprojected components, and puts back any share of those.
    """
    weights = (modes.mixing * _gains(modes, wiener)[..., None, :]) @ modes.unmixing.mT
    return weights if bypass is None else weights + bypass - bypass @ weights


def _correlation_root(covariance: np.ndarray) -> np.ndarray:
    """Return T with TᵗT = R⁻¹, holding a singular R at the rounding level."""
    sigma = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))[..., None]
    values, vectors = np.linalg.eigh(covariance / (sigma * sigma.mT))
    values = np.maximum(values, np.finfo(float).eps * values[..., -1:])
    return (vectors / sigma).mT / np.sqrt(values)[..., None]


def reading_filter(covariance: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Return the least-variance rows Y with Y A = I."""
    root = _correlation_root(covariance)
    orthonormal, triangle = np.linalg.qr(root @ mixing)
    return np.linalg.solve(triangle, orthonormal.mT @ root)


def constrained_filter(covariance: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Return the least-variance row w with w·A = (1, 0, ..., 0)."""
    return reading_filter(covariance, mixing)[..., :1, :]


def denoised_filter(
    modes: Modes, noise: np.ndarray, mixing: np.ndarray, wiener: bool
) -> np.ndarray:
    """Return the row that reads one component off the maps less their foregrounds."""
    quietest = constrained_filter(noise, mixing)
    gain = _gains(modes, wiener)[..., None, :]
    return quietest - (quietest @ modes.mixing * gain) @ modes.unmixing.mT


def inverse(covariance: np.ndarray) -> np.ndarray:
    root = _correlation_root(covariance)
    return root.mT @ root


def unexplained_variance(covariance: np.ndarray) -> np.ndarray:
    """Return the variance of each channel that no mix of the others accounts for."""
    return 1 / (_correlation_root(covariance) ** 2).sum(axis=-2)
