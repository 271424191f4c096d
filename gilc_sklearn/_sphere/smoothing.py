"""Gaussian smoothing from cells to nodes, with positive weights only.

Harmonic smoothing would ring around the Galactic plane and could leave a covariance
matrix indefinite.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.polynomial.legendre import legval

from .tiling import Tiling

_REACH = 6.0  # in σ: the plane is bright enough to matter far down the Gaussian's tail
_WIDE = 0.5  # σ, in radians, above which the sphere's curvature needs the exact series


def _profile(cosine: np.ndarray, sigma: float) -> np.ndarray:
    """Return the real-space shape of the beam b_ℓ = exp(−ℓ(ℓ+1)σ²/2)."""
    if sigma > _WIDE:
        ell = np.arange(int(9 / sigma) + 2)
        series = (2 * ell + 1) * np.exp(-0.5 * ell * (ell + 1) * sigma**2)
        return np.maximum(legval(cosine, series), 0)
    angle = np.minimum(np.arccos(np.clip(cosine, -1, 1)), _REACH * sigma)
    shape = np.exp(-0.5 * (angle / sigma) ** 2) / np.sqrt(np.sinc(angle / np.pi))
    return np.where(angle < _REACH * sigma, shape, 0)


def smooth_cells(tiling: Tiling, sums: np.ndarray) -> np.ndarray:
    """Take (row, column, k) sums over cells to weighted sums around the nodes."""
    if not tiling.sigma:
        return sums
    n_columns, depth = sums.shape[1:]
    cell = tiling.cell
    # Summing over a cell has already smoothed a little. A window narrower than the
    # grid's spacing is widened until it reaches the nearest cells.
    sigma = np.sqrt(max(tiling.sigma**2 - cell**2 / 12, (cell / 3) ** 2))
    centres = tiling.cell_colatitudes()
    offsets = np.arange(n_columns) - n_columns // 2
    cos_phi = np.cos(tiling.sector.turn * (offsets + 0.5) / n_columns)
    wrapped = sums.take(offsets[0] + np.arange(2 * n_columns), axis=1, mode="wrap")
    wrapped = wrapped.reshape(len(sums), -1)
    smoothed = np.empty((*tiling.node_shape, depth))
    for node, theta in enumerate(tiling.node_colatitudes()):
        near = np.flatnonzero(np.abs(centres - theta) < _REACH * sigma)
        rows = slice(near[0], near[-1] + 1)
        cosine = np.cos(theta) * np.cos(centres[rows]) + np.outer(
            cos_phi, np.sin(theta) * np.sin(centres[rows])
        )
        kernel = _profile(cosine, sigma)
        if tiling.hole:
            kernel[cosine > np.cos(tiling.hole)] = 0
        reached = np.flatnonzero(kernel.any(axis=1))
        if not reached.size:  # a patch can lie wholly within the hole
            smoothed[node] = 0
            continue
        first, width = reached[0], reached[-1] - reached[0] + 1
        # The kernel is the same for every node of a row: sum over the rows of cells
        # once for each offset in longitude, then add the offsets along a diagonal.
        columns = slice(first * depth, (first + n_columns + width - 1) * depth)
        partial = kernel[first : first + width] @ wrapped[rows, columns]
        diagonal = as_strided(
            partial,
            (width, n_columns * depth),
            (partial.strides[0] + depth * partial.itemsize, partial.itemsize),
        )
        smoothed[node] = diagonal.sum(axis=0).reshape(n_columns, depth)
    return smoothed


def local_means(tiling: Tiling, sums: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Average over the observed part of each node's window.

    A node whose window holds no observed sky gets the average over all of it.
    """
    smoothed = smooth_cells(tiling, np.concatenate([sums, areas[..., None]], axis=-1))
    totals, weight = smoothed[..., :-1], smoothed[..., -1:]
    means = np.broadcast_to(sums.sum(axis=(0, 1)) / areas.sum(), totals.shape).copy()
    least = 1e-4 * weight.max() if tiling.sigma else 0
    return np.divide(totals, weight, out=means, where=weight > least)
