"""What covariances tell of each channel's true response to one bright signal.

They are in units in which that signal should read 1 in every channel. A mix of channels
that holds only noise holds none of the signal either, so the true responses are
orthogonal to it. No noise model is needed to find such mixes.
"""

from dataclasses import dataclass

import numpy as np

from .filters import unexplained_variance

# A faint foreground can be this many times brighter in the signal's direction than in
# the mix that shows it, and tilts that mix accordingly.
_FOREGROUND_TILT = 3


@dataclass(frozen=True, eq=False)
class Evidence:
    """χ² = δᵗ · matrix · δ − 2 δᵗ · vector, for responses of 1 + δ."""

    matrix: np.ndarray
    vector: np.ndarray


def response_evidence(
    covariances: np.ndarray, power: float, n_modes: float
) -> Evidence:
    """Take (place, n, n), the signal's variance, and the modes in all the places."""
    sigma = np.sqrt(np.median(unexplained_variance(covariances), axis=0))
    values, vectors = np.linalg.eigh(covariances / np.outer(sigma, sigma))
    values, nominal = np.maximum(values, 1e-3), 1 / sigma
    quietest = 1 / np.linalg.norm(nominal)  # the rms noise of the best mix
    overlaps = nominal @ vectors
    variance = (
        values / (n_modes * power) + (_FOREGROUND_TILT * values * quietest / power) ** 2
    )
    # The signal's own mode, or one as bright, tells nothing.
    weights = (values < 0.1 * power / quietest**2) / (variance * len(covariances))
    # Only the part across the signal counts, since no mix tells the overall gain.
    across = vectors - np.multiply.outer(nominal * quietest**2, overlaps).swapaxes(0, 1)
    rows = across * nominal[:, None]
    return Evidence(
        matrix=((rows * weights[:, None]) @ rows.mT).sum(axis=0),
        vector=-np.einsum("pcm,pm->c", rows, weights * overlaps),
    )
