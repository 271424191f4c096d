"""Which channels serve each node of a band, when their footprints differ.

Covariances taken pair by pair over different footprints need not be positive definite.
So each node takes the set of channels that saw it, and its covariance comes only from
the cells that all of those saw. Filters are interpolated between nodes, which leaves no
seam and keeps their constraints.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .. import _tuning as tuning
from .._masks.mask import Mask
from .._needlets.bands import Bands
from .._sphere.smoothing import local_means
from .._sphere.tiling import Tiling

_ABSENT = 1e8  # times its variance: the noise that leaves a channel with no weight


@dataclass(frozen=True, eq=False)
class Sets:
    members: np.ndarray  # (set, channel in band)
    of_node: np.ndarray  # (node row, node column)
    cells: np.ndarray  # (set, row, column): those that the whole set saw

    @property
    def seen(self) -> np.ndarray:
        return self.members[self.of_node]

    def shares(self, tiling: Tiling) -> np.ndarray:
        """Return the share of the sky that each set saw."""
        return (self.cells * tiling.cell_areas(None)).sum(axis=(1, 2))

    def window_parts(self, tiling: Tiling) -> np.ndarray:
        """Return how much of the observed sky in each node's window its set saw."""
        areas = tiling.cell_areas(None) * self.cells.any(axis=0)
        parts = local_means(tiling, np.moveaxis(self.cells * areas, 0, -1), areas)
        return np.take_along_axis(parts, self.of_node[..., None], -1)[..., 0].clip(
            0.01, 1
        )


def hidden_from(
    matrices: np.ndarray, seen: np.ndarray | None, scales: np.ndarray
) -> np.ndarray:
    """Drown the channels that were not seen in a noise of their own."""
    if seen is None:
        return matrices
    noise = (~seen * _ABSENT * scales**2)[..., None] * np.eye(scales.size)
    return matrices * (seen[..., None] & seen[..., None, :]) + noise


def _spread(sums: np.ndarray) -> np.ndarray:
    """Give the nodes that no channel saw the sums of their nearest neighbours."""
    while (empty := sums[..., 0] == 0).any():
        padded = np.pad(sums, ((1, 1), (0, 0), (0, 0)))
        near = padded[2:] + padded[:-2] + np.roll(sums, 1, 1) + np.roll(sums, -1, 1)
        sums = np.where(empty[..., None], near / 4, sums)
    return sums


def refined(tiling: Tiling) -> Tiling:
    """Return cells small enough to follow a footprint, under the same window."""
    cell = min(
        np.radians(tuning.CELL_DEGREES), tiling.sector.height / tuning.LEAST_ROWS
    )
    fine = tiling.with_window(cell, coarse=True)
    return (
        tiling
        if tiling.n_rows >= fine.n_rows
        else replace(fine, sigma=tiling.sigma or tuning.WHOLE_SKY_SIGMA)
    )


def channel_sets(mask: Mask, bands: Bands, band: int, tiling: Tiling) -> Sets | None:
    """Return None if every node can use all the band's channels."""
    if not mask.footprints:
        return None
    grid = mask.pixels.scratch(4 * tiling.detail)
    maps = mask.coverages(grid, bands.channels(band))
    sums = tiling.sum_points(*grid.angles(), maps)  # the union first
    nodes = _spread(tiling.around_nodes(sums))
    shares = nodes[..., 1:] / nodes[..., :1]
    cover = sums[..., 1:] >= tuning.COVERED * sums[..., :1]
    wanted = shares >= np.minimum(tuning.COVERED, shares.max(axis=-1, keepdims=True))
    if wanted.all():
        return None
    size = np.mean(grid.areas()) / (4 * np.pi)
    areas, totals = sums[..., 0] * size, sums[..., 1:].sum(axis=(0, 1))
    n_modes = bands.n_modes(band)
    candidates, of_node = np.unique(
        wanted.reshape(-1, totals.size), axis=0, return_inverse=True
    )
    for members in candidates:
        while members.sum() > 1 and (
            n_modes * areas[cover[..., members].all(axis=-1)].sum()
            < tuning.LEAST_SET_MODES * members.sum()
        ):
            members[np.where(members, totals, np.inf).argmin()] = False
    members, merged = np.unique(candidates, axis=0, return_inverse=True)
    cells = np.array([cover[..., each].all(axis=-1) & (areas > 0) for each in members])
    cells[~cells.any(axis=(1, 2))] = True
    return Sets(members, merged.ravel()[of_node].reshape(tiling.node_shape), cells)


def means_by_set(
    tiling: Tiling, sets: Sets, sums: np.ndarray, areas: np.ndarray
) -> np.ndarray:
    """Take (row, column, k) sums to local means, over the cells of each set."""
    coarse = tiling.with_window(tiling.sigma, coarse=True)
    coarse = tiling if coarse.n_rows >= tiling.n_rows or tiling.hole else coarse
    middles = tiling.node_angles()[1] + tiling.sector.turn / (2 * tiling.n_columns)
    theta, phi = np.broadcast_arrays(tiling.cell_colatitudes()[:, None], middles)
    parents = coarse.cells_at(theta.ravel(), phi.ravel())
    shape = coarse.n_rows, coarse.n_columns
    gather = sparse.csr_array(
        (np.ones(parents.size), (parents, np.arange(parents.size))),
        (np.prod(shape), parents.size),
    )
    terms = np.concatenate([sums, areas[..., None]], axis=-1).reshape(parents.size, -1)
    means = np.empty((*tiling.node_shape, sums.shape[-1]))
    for index, cells in enumerate(sets.cells):
        pooled = (gather @ (terms * cells.reshape(-1, 1))).reshape(*shape, -1)
        if not pooled[..., -1].any():
            pooled = (gather @ terms).reshape(*shape, -1)
        local = local_means(coarse, pooled[..., :-1], pooled[..., -1])
        nodes = sets.of_node == index
        means[nodes] = coarse.at_nodes_of(tiling, local, nodes)
    return means
