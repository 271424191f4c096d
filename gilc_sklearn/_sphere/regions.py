"""A band's grid, cut into labelled regions of any shape in place of cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .tiling import Tiling

_BLOCK = 2**15  # points handled at once


@dataclass(frozen=True, eq=False)
class Regions(Tiling):
    """One row, whose columns are the regions. Each is its own node, with no window.

    The grid may be finer than the band needs, which sharpens the boundaries.
    """

    labels: np.ndarray  # (ring, φ): the column of each point

    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def is_global(self) -> bool:
        return False

    @property
    def node_shape(self) -> tuple[int, int]:
        return 1, self.n_columns

    @property
    def detail(self) -> int:
        return min(self.lmax // 4, round(100 * np.pi / self.sector.height))

    def at_cells(self, values: np.ndarray) -> np.ndarray:
        return values

    def around_nodes(self, cells: np.ndarray) -> np.ndarray:
        return cells

    def node_areas(self) -> np.ndarray:
        return self.cell_areas(None)

    def cells_at(self, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        rings, turns = self.grid.theta, (phi - self.sector.west) / self.sector.turn
        steps = np.rint(turns * self.n_phi).astype(int) % self.n_phi
        return self.labels[np.searchsorted((rings[1:] + rings[:-1]) / 2, theta), steps]

    def nearest_nodes(
        self, theta: np.ndarray, phi: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        return np.zeros(theta.shape, int), self.cells_at(theta, phi)

    def at_nodes_of(
        self, other: Tiling, values: np.ndarray, chosen: np.ndarray | None = None
    ) -> np.ndarray:
        if other is self or other.is_global:
            return super().at_nodes_of(other, values, chosen)
        theta, phi = other.node_angles()
        found = values[0, self.cells_at(theta[:, None], phi)]
        return found if chosen is None else found[chosen]

    @cached_property
    def _pieces(self) -> list[tuple[int, np.ndarray]]:
        """Each region's points, in blocks."""
        labels = self.labels.ravel()
        ends = np.bincount(labels, minlength=self.n_columns).cumsum()
        points = np.split(
            np.argsort(labels, kind="stable").astype(np.uint32), ends[:-1]
        )
        return [
            (region, own[start : start + _BLOCK])
            for region, own in enumerate(points)
            for start in range(0, own.size, _BLOCK)
        ]

    def _areas(self, points: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        areas = self.grid.shares[points // self.n_phi] / self.n_phi
        return areas if mask is None else areas * mask.ravel()[points]

    def cell_areas(self, mask: np.ndarray | None) -> np.ndarray:
        areas = np.zeros(self.node_shape)
        for region, points in self._pieces:
            areas[0, region] += self._areas(points, mask).sum()
        return areas

    def sum_products(
        self, grids: np.ndarray, row: int, mask: np.ndarray | None
    ) -> np.ndarray:
        flat = grids.reshape(len(grids), -1)
        sums = np.zeros((self.n_columns, len(grids), len(grids)))
        for region, points in self._pieces:
            weighted = flat.take(points, axis=1) * np.sqrt(self._areas(points, mask))
            sums[region] += weighted @ weighted.T
        return sums

    def apply_weights(
        self,
        weights: np.ndarray,
        less: np.ndarray,
        grids: np.ndarray,
        out: np.ndarray,
        row: int,
    ) -> None:
        flat, target = grids.reshape(len(grids), -1), out.reshape(len(out), -1)
        for region, points in self._pieces:
            target[:, points] = (weights[0, region] - less) @ flat.take(points, axis=1)
