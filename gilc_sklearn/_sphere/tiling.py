"""A band's Gauss-Legendre grid, cut into cells much smaller than the window.

Products of channels are summed within cells. Covariances and weights live on the
cells' corners, the nodes, and weights are interpolated between them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from .grids import WHOLE, Grid, Sector
from .harmonics import distances_to
from .transforms import fast_length

_CELL_PER_SIGMA = 2 / 3
_LARGEST_CELL = np.pi / 10
_LEAST_RINGS = 16  # across a sector, for its mask to be followed
_REACH = 40  # over lmax, in radians: about six of a band's shortest waves
_WORTH_SKIPPING = 0.88  # the largest share of the rings to work on, short of all
_BLOCK = 2**17  # numbers handled at once: near the cache, yet rarely taking the GIL


@dataclass(frozen=True)
class Tiling:
    lmax: int
    sigma: float  # of the window, in radians; 0 stands for the whole sky
    n_rows: int
    n_columns: int
    n_phi: int
    stokes: bool = field(default=False, kw_only=True)  # Q and U in place of E and B
    # Cells this near a node, in radians, are left out of its window.
    hole: float = field(default=0.0, kw_only=True)
    sector: Sector = field(default=WHOLE, kw_only=True)

    @classmethod
    def for_window(
        cls, lmax: int, sigma: float, sector: Sector, coarse: bool = False
    ) -> "Tiling":
        if sector != WHOLE:
            lmax = max(lmax, int(_LEAST_RINGS * np.pi / sector.height))
        shortest = max(2 * lmax // sector.fold + 1, _LEAST_RINGS * (sector != WHOLE))
        if sigma == 0:
            return cls(lmax, 0.0, 1, 1, fast_length(shortest), sector=sector)
        cell = min((1 if coarse else _CELL_PER_SIGMA) * sigma, _LARGEST_CELL)
        n_rings = Grid(lmax, shortest, sector).theta.size
        n_rows = min(int(np.ceil(sector.height / cell)), n_rings)
        wanted = max(round(n_rows * sector.turn * sector.widest / sector.height), 2)
        # Rings must divide into whole cells, and stay short with a fast FFT.
        counts = {fast_length(count) for count in range(wanted, 5 * wanted // 4 + 1)}
        n_phi, n_columns = min(
            (count * fast_length(-(-shortest // count)), count) for count in counts
        )
        return cls(lmax, float(sigma), n_rows, n_columns, n_phi, sector=sector)

    def with_window(self, sigma: float, coarse: bool = False) -> "Tiling":
        return Tiling.for_window(self.lmax, sigma, self.sector, coarse)

    @property
    def is_global(self) -> bool:
        return self.sigma == 0

    @property
    def grid(self) -> Grid:
        return Grid(self.lmax, self.n_phi, self.sector)

    @property
    def grid_shape(self) -> tuple[int, int]:
        return self.grid.shape

    @property
    def cell(self) -> float:
        """A cell's height, in radians."""
        return self.sector.height / self.n_rows

    @property
    def node_shape(self) -> tuple[int, int]:
        return (1, 1) if self.is_global else (self.n_rows + 1, self.n_columns)

    @property
    def detail(self) -> int:
        """How many of the smallest features fit between the poles."""
        return round(np.pi / self.cell)

    def at_cells(self, values: np.ndarray) -> np.ndarray:
        """Take (field, node row, node column, ...) to the middles of the cells."""
        if self.is_global:
            return values
        values = values[:, 1:] + values[:, :-1]
        return (values + np.roll(values, -1, axis=2)) / 4

    def around_nodes(self, cells: np.ndarray) -> np.ndarray:
        """Add up the cells that meet at each node."""
        rest = [(0, 0)] * (cells.ndim - 1)
        sums = np.pad(cells, [(0, 1), *rest]) + np.pad(cells, [(1, 0), *rest])
        return sums + np.roll(sums, 1, axis=1)

    def rings(self, row: int) -> slice:
        n_rings = self.grid.theta.size
        return slice(row * n_rings // self.n_rows, (row + 1) * n_rings // self.n_rows)

    def rings_near(self, colatitudes: np.ndarray | None) -> np.ndarray | None:
        """Return the rings within a needlet's reach of these, or None if most are."""
        if colatitudes is None:
            return None
        near = distances_to(colatitudes, self.grid.theta) * self.lmax < _REACH
        return near if near.mean() < _WORTH_SKIPPING else None

    def is_partial(self, colatitudes: np.ndarray | None) -> bool:
        """Say whether some of the sphere's rings are not worked on."""
        return self.sector != WHOLE or self.rings_near(colatitudes) is not None

    def rows_with(self, chosen: np.ndarray | None) -> list[int]:
        rows = range(self.n_rows)
        return [r for r in rows if chosen is None or chosen[self.rings(r)].any()]

    def node_colatitudes(self) -> np.ndarray:
        theta, sector = self.grid.theta, self.sector
        starts = np.arange(1, self.n_rows) * theta.size // self.n_rows
        return np.r_[sector.top, (theta[starts - 1] + theta[starts]) / 2, sector.bottom]

    def node_angles(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes' colatitudes by row, and their longitudes by column."""
        turns = np.arange(self.n_columns) / self.n_columns - 0.5 / self.n_phi
        return self.node_colatitudes(), self.sector.west + self.sector.turn * turns

    def cell_colatitudes(self) -> np.ndarray:
        theta, share = self.grid.theta, self.grid.shares
        rows = [self.rings(row) for row in range(self.n_rows)]
        return np.array([np.average(theta[row], weights=share[row]) for row in rows])

    def node_areas(self) -> np.ndarray:
        """Return the share of the sector that lies nearest to each node."""
        if self.is_global:
            return np.ones((1, 1))
        theta = self.node_colatitudes()
        edges = np.cos(np.r_[theta[0], (theta[1:] + theta[:-1]) / 2, theta[-1]])
        row = np.diff(edges) / ((edges[-1] - edges[0]) * self.n_columns)
        return np.repeat(row[:, None], self.n_columns, axis=1)

    def _columns_at(self, phi: np.ndarray) -> np.ndarray:
        # A cell's edge lies half a grid step before its first sample.
        turns = (phi - self.sector.west) / self.sector.turn
        return (turns + 0.5 / self.n_phi) * self.n_columns

    def nearest_nodes(
        self, theta: np.ndarray, phi: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        if self.is_global:
            return (np.zeros(theta.shape, int),) * 2
        nodes = self.node_colatitudes()
        rows = np.searchsorted((nodes[1:] + nodes[:-1]) / 2, theta)
        return rows, np.rint(self._columns_at(phi)).astype(int) % self.n_columns

    def at_nodes_of(
        self, other: "Tiling", values: np.ndarray, chosen: np.ndarray | None = None
    ) -> np.ndarray:
        """Interpolate (node row, node column, ...) to another tiling's nodes."""
        if values.shape[:2] == (1, 1) or other == self:
            return values if chosen is None else values[chosen]
        if other.is_global:
            return np.tensordot(self.node_areas(), values, 2)[None, None]
        (theta, phi), numbers = other.node_angles(), range(self.n_rows + 1)
        rows, columns = np.broadcast_arrays(
            np.interp(theta, self.node_colatitudes(), numbers)[:, None],
            self._columns_at(phi),
        )
        if chosen is not None:
            rows, columns = rows[chosen], columns[chosen]
        top = np.minimum(rows.astype(int), self.n_rows - 1)
        left = np.floor(columns).astype(int)
        down, across = (
            part.reshape(*part.shape, *[1] * (values.ndim - 2))
            for part in (rows - top, columns - left)
        )
        west, east = (
            (1 - down) * values[top, column] + down * values[top + 1, column]
            for column in (left % self.n_columns, (left + 1) % self.n_columns)
        )
        return west + across * (east - west)

    def _blocks(self, rings: slice, n_maps: int) -> list[slice]:
        per_column = n_maps * (rings.stop - rings.start) * self.n_phi // self.n_columns
        step = max(_BLOCK // per_column, 1)
        return [slice(start, start + step) for start in range(0, self.n_columns, step)]

    def _cells(self, grids: np.ndarray, rings: slice) -> np.ndarray:
        """View one row of (n_maps, ring, φ) as (column, n_maps, ring, sample)."""
        row = grids[:, rings]
        return row.reshape(*row.shape[:2], self.n_columns, -1).transpose(2, 0, 1, 3)

    def sum_products(
        self, grids: np.ndarray, row: int, mask: np.ndarray | None
    ) -> np.ndarray:
        """Integrate each product of two maps over the cells of a row, in float64."""
        rings = self.rings(row)
        cells = self._cells(grids, rings)
        area = self.grid.shares[rings, None] / self.n_phi
        if mask is None:
            root = np.broadcast_to(np.sqrt(area), (self.n_columns, 1, len(area), 1))
        else:
            root = np.sqrt(area * self._cells(mask[None], rings))
        sums = np.empty((self.n_columns, len(grids), len(grids)))
        for block in self._blocks(rings, len(grids)):
            weighted = np.multiply(cells[block], root[block], order="C")
            weighted = weighted.reshape(*weighted.shape[:2], -1)
            np.matmul(weighted, weighted.mT, out=sums[block])
        return sums

    def cell_areas(self, mask: np.ndarray | None) -> np.ndarray:
        """Return the observed share of the sky in each cell."""
        share = self.grid.shares[:, None] / self.n_columns
        seen = np.ones((1, self.n_columns))
        if mask is not None:
            seen = mask.reshape(len(mask), self.n_columns, -1).mean(
                axis=-1, dtype=float
            )
        starts = [self.rings(row).start for row in range(self.n_rows)]
        return np.add.reduceat(share * seen, starts, axis=0)

    def apply_weights(
        self,
        weights: np.ndarray,
        less: np.ndarray,
        grids: np.ndarray,
        out: np.ndarray,
        row: int,
    ) -> None:
        """Multiply one row of the maps by matrices interpolated between the nodes.

        The one matrix `less` is taken off them all. `out` may be the first maps of
        `grids` itself.
        """
        rings = self.rings(row)
        cells, target = self._cells(grids, rings), self._cells(out, rings)
        top, bottom = self.node_colatitudes()[row : row + 2]
        down = (self.grid.theta[rings, None] - top) / (bottom - top)
        across = (np.arange(cells.shape[-1]) + 0.5) / cells.shape[-1]
        down, across = (
            t.ravel().astype(out.dtype) for t in np.broadcast_arrays(down, across)
        )
        # B = B₀ + u B₁ + v B₂ + uv B₃, so one matrix product serves a whole cell.
        west = np.stack([weights[row] - less, weights[row + 1] - weights[row]])
        terms = np.concatenate([*west, *(np.roll(west, -1, axis=1) - west)], axis=-1)
        terms = terms.astype(out.dtype, copy=False)
        n_maps = len(grids)
        for block in self._blocks(rings, 2 * n_maps):
            source = cells[block]
            inputs = np.empty((len(source), 4 * n_maps, down.size), out.dtype)
            inputs[:, :n_maps] = source.reshape(len(source), n_maps, -1)
            np.multiply(inputs[:, :n_maps], down, out=inputs[:, n_maps : 2 * n_maps])
            np.multiply(inputs[:, : 2 * n_maps], across, out=inputs[:, 2 * n_maps :])
            target[block] = (terms[block] @ inputs).reshape(target[block].shape)

    def sample(
        self,
        function: Callable[[np.ndarray, np.ndarray], np.ndarray],
        chosen: np.ndarray | None = None,
    ) -> np.ndarray:
        """Evaluate a function of colatitude and longitude on the chosen rings."""
        theta, phi = self.grid.theta, self.grid.phi
        grid = np.zeros(self.grid_shape, np.float32)
        index = np.arange(theta.size) if chosen is None else np.flatnonzero(chosen)
        for start in range(0, index.size, 128):
            rings = index[start : start + 128]
            grid[rings] = function(theta[rings, None], phi)
        return grid

    def cells_at(self, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        rows = np.searchsorted(self.node_colatitudes()[1:-1], theta)
        columns = np.floor(self._columns_at(phi)).astype(int)
        return rows * self.n_columns + columns % self.n_columns

    def sum_points(
        self, theta: np.ndarray, phi: np.ndarray, maps: Iterable[np.ndarray]
    ) -> np.ndarray:
        """Sum maps of values at the given points over cells, as (row, column, map)."""
        cell, n_cells = self.cells_at(theta, phi), self.n_rows * self.n_columns
        sums = [np.bincount(cell, values, n_cells) for values in maps]
        return np.stack(sums, axis=-1).reshape(self.n_rows, self.n_columns, -1)
