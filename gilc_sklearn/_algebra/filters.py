"""ILC weights for batches of matrices."""

import numpy as np

from .subspace import Modes


def multidimensional_filter(modes: Modes, wiener: bool) -> np.ndarray:
    """Return B, which takes the channels to the foregrounds in each channel."""
    kept = np.arange(modes.mixing.shape[-1]) < modes.rank[..., None]
    gain = kept * modes.signal_share if wiener else kept
    return (modes.mixing * gain[..., None, :]) @ modes.unmixing.mT


def _correlation_root(covariance: np.ndarray) -> np.ndarray:
    """Return T with TᵗT = R⁻¹, holding a singular R at the rounding level."""
    sigma = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))[..., None]
    values, vectors = np.linalg.eigh(covariance / (sigma * sigma.mT))
    values = np.maximum(values, np.finfo(float).eps * values[..., -1:])
    return (vectors / sigma).mT / np.sqrt(values)[..., None]


def constrained_filter(covariance: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Return the least-variance row w with w·A = (1, 0, ..., 0)."""
    root = _correlation_root(covariance)
    orthonormal, triangle = np.linalg.qr(root @ mixing)
    return np.linalg.solve(triangle, orthonormal.mT @ root)[..., :1, :]


def unexplained_variance(covariance: np.ndarray) -> np.ndarray:
    """Return the variance of each channel that no mix of the others accounts for."""
    return 1 / (_correlation_root(covariance) ** 2).sum(axis=-2)
