"""ILC weights that take in outside evidence, as far as their own data agree.

An ILC is a regression. A covariance in units of χ², P, says how well weights u fit the
data: uᵗPu. Evidence E is another such matrix, and the weights come from P + λE.
The first column of `mixing` has unit response, and the others have none.
"""

from dataclasses import dataclass

import numpy as np

from .. import _tuning as tuning
from .filters import constrained_filter
from .subspace import Problem, Projected, complement

_SHARES = np.concatenate([[0], np.geomspace(1e-3, 1, 13)])


@dataclass(frozen=True, eq=False)
class Blend:
    share: np.ndarray  # λ
    weights: np.ndarray  # u, as a row


def in_chi_squared(
    covariance: np.ndarray, mixing: np.ndarray, n_modes: float | np.ndarray
) -> np.ndarray:
    """Scale covariances so that the least-variance weights have χ² = n_modes."""
    weights = constrained_filter(covariance, mixing)
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)[..., None]
    rounding = 1e-15 * (weights**2 @ variances)  # all that maps without noise leave
    return covariance * (
        n_modes / np.maximum(weights @ covariance @ weights.mT, rounding)
    )


def _free_directions(covariance: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Return the ways in which weights can change, scaled so that Qᵗ R Q = I."""
    sigma = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))[..., None]
    free = complement(mixing / sigma) / sigma
    values, vectors = np.linalg.eigh(free.mT @ covariance @ free)
    floor = np.finfo(float).eps * values[..., -1:]
    return free @ vectors / np.sqrt(np.maximum(values, floor))[..., None, :]


def blend(
    own: np.ndarray,
    evidence: np.ndarray,
    mixing: np.ndarray,
    slack: float,
    may_defer: bool = False,
) -> Blend:
    """Take the largest λ whose Mallows' C_p is within `slack` of the least.

    C_p estimates the error of a fit on new data. It scatters by a few units, and
    without the slack it would often turn down sound evidence. The slack fades once
    the whole of the evidence is plainly refused. If `may_defer`, the evidence may
    replace the data altogether.
    """
    alone, free = constrained_filter(own, mixing), _free_directions(own, mixing)
    strength, turn = np.linalg.eigh(free.mT @ evidence @ free)
    strength, free = np.maximum(strength, 0)[..., None, :], free @ turn
    shares = np.append(_SHARES, [1e6] * may_defer)[:, None]
    freedom = 1 / (1 + shares * strength)
    steps = -shares * freedom * (alone @ evidence @ free)
    risk = (steps**2 + 2 * freedom).sum(axis=-1)
    excess = risk - risk.min(axis=-1, keepdims=True)
    allowed = excess <= slack * (slack / np.maximum(excess[..., -1:], slack)) ** 2
    chosen = np.argmax(allowed * np.arange(shares.size), axis=-1)
    step = np.take_along_axis(steps, chosen[..., None, None], axis=-2)
    return Blend(shares[chosen, 0], alone + step @ free.mT)


def signal_modes(
    covariance: np.ndarray, noise: np.ndarray, mixing: np.ndarray
) -> np.ndarray:
    """Return the modes above the noise as columns F, with F Fᵗ their evidence.

    Noise flattens a regression's slope, and more so in a finer band. Here each slope
    is corrected for that, and weighed by what it then tells: (d − 1)² / d.
    """
    modes = Projected(Problem(covariance, noise, mixing)).modes(
        tuning.FAINTEST_LENT_MODE
    )
    values = modes.eigenvalues[: int(modes.rank)]
    return modes.mixing[:, : values.size] * (values - 1) / np.sqrt(values)


def prior_evidence(
    laws: np.ndarray, modes: np.ndarray, mixing: np.ndarray
) -> np.ndarray:
    """Return what it tells of the weights that `modes` are drawn from `laws`.

    `laws` is the mean of f fᵗ over plausible spectra f. Given the part of a mode that
    is free of the mixing vectors, it predicts the rest, and how closely. It is left to
    say nothing of other directions, which hold only noise.
    """
    laws = in_chi_squared(laws, mixing, 1)
    modes = modes - mixing[:, :1] @ constrained_filter(laws, mixing) @ modes
    triangle = np.linalg.qr(_free_directions(laws, mixing).T @ modes).R
    root = np.linalg.solve(triangle.T, modes.T)
    return root.T @ root


def around_subset(
    own: np.ndarray,
    noise: np.ndarray,
    mixing: np.ndarray,
    subset: np.ndarray,
    evidence: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Widen the χ² of a subset of the channels to them all, whose own χ² is `own`.

    Any weights are u = v + Zδ: those of the subset, v, and steps along directions Z
    that bring in the other channels. Z is uncorrelated with the subset's own free
    directions, so `evidence` speaks of v and `own` of δ, with errors of 1. A step is
    taken only as far as it is significant (Breiman's garrote, 1995). Also return the
    part of the result that forbids the other steps.
    """
    inner = np.zeros((subset.size, subset.sum() - mixing.shape[1]))
    block = np.ix_(subset, subset)
    inner[subset] = _free_directions(own[block], mixing[subset])
    free = _free_directions(own, mixing)
    steps = free @ complement(free.T @ own @ inner)
    steps = steps @ np.linalg.eigh(steps.T @ noise @ steps).eigenvectors
    wanted = -(constrained_filter(evidence, mixing[subset]) @ own[subset] @ steps)[0]
    share = np.maximum(1 - tuning.SIGNIFICANT / np.maximum(wanted**2, 1e-300), 0)
    to_steps = np.linalg.inv(steps[~subset]) @ np.eye(subset.size)[~subset]
    to_subset = (np.eye(subset.size) - steps @ to_steps)[subset]
    misses = to_steps - np.outer(share * wanted, mixing[:, 0])  # since u·a = 1
    misses /= np.sqrt(np.maximum(share, tuning.LEAST_STEP_VARIANCE))[:, None]
    forbidden = misses[share == 0]
    return (
        to_subset.T @ evidence @ to_subset + misses.T @ misses,
        forbidden.T @ forbidden,
    )
