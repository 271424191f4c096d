"""A CAR patch with a margin, taken as one of many copies around the pole.

Needlets are local, so the copies do not feel each other. Only the patch's rings are
then needed, and only every fold-th order m, so the work follows the patch's area.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property

import ducc0
import numpy as np

from .._sphere.grids import Sector
from .._sphere.harmonics import by_spin, fold_of
from .._sphere.transforms import Rings, adjoint, even_rings, legendre_layout
from .base import Pixelisation
from .car import Car
from .wedge_fill import Diffusion

_LEAST_SPHERE = 2**23  # pixels, of about 4′; a smaller sphere is cheap enough whole
_MOST_SHARE = 0.6  # of the sphere's pixels, for a wedge to be worth its while
_LEAST_MARGIN, _MARGIN_SHARE = 2.0, 0.1  # in degrees, and of the patch's longer side
_ROWS_AT_ONCE = 128


def _edge_taper(size: int, first: int, count: int) -> np.ndarray:
    """Return weights of 1 on a run and half its margins, falling to 0 at the ends."""
    index = np.arange(size) + 0.5
    rise = np.minimum(
        index / max(first, 1), (size - index) / max(size - first - count, 1)
    )
    return np.sin(np.pi * np.minimum(rise, 0.5)) ** 2


class Block(Pixelisation):
    """Evenly spaced rows and columns over a sector.

    Places outside it get the first pixel, which is never observed.
    """

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    @property
    def steps(self) -> tuple[float, float]:
        return self.sector.height / self.shape[0], self.sector.turn / self.shape[1]

    @property
    def n_pix(self) -> int:
        return self.shape[0] * self.shape[1]

    def rings(self) -> Rings:
        theta = self.sector.top + (np.arange(self.shape[0]) + 0.5) * self.steps[0]
        return even_rings(theta, self.shape[1], self.sector.west)

    def ring_areas(self) -> np.ndarray:
        # The trapezoidal rule is exact for maps that fade away before the poles.
        return np.sin(self.rings()["theta"]) * self.steps[0] * self.steps[1]

    def areas(self) -> np.ndarray:
        return np.repeat(self.ring_areas(), self.shape[1])

    def angles(self, pixels: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        row, column = np.divmod(np.arange(*pixels.indices(self.n_pix)), self.shape[1])
        return self.rings()["theta"][row], self.sector.west + column * self.steps[1]

    def places(
        self, theta: np.ndarray, phi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return rows and columns as fractions, which are whole at a pixel's corner."""
        east = (phi - self.sector.west + self.steps[1] / 2) % (2 * np.pi)
        return (theta - self.sector.top) / self.steps[0], east / self.steps[1]

    def pixels_at(self, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        row, column = (np.floor(each).astype(int) for each in self.places(theta, phi))
        inside = (row >= 0) & (row < self.shape[0]) & (column < self.shape[1])
        return np.where(inside, row * self.shape[1] + column, 0)

    def mean(self, values: np.ndarray, where: np.ndarray | None = None) -> float:
        if where is not None:
            return super().mean(values, where)
        rows = values.reshape(-1, *self.shape).sum(axis=-1, dtype=float)
        return float(np.mean(rows @ self.ring_areas()) / (4 * np.pi))

    def scratch(self, lmax: int) -> "Scratch":
        return Scratch(self.sector, 1 << max(lmax, 64).bit_length())

    def needs_iteration(self, lmax: int) -> bool:
        return False

    def _first_analysis(
        self, maps: np.ndarray, lmax: int, threads: int, depths: np.ndarray | None
    ) -> np.ndarray:
        return self.quadrature(maps, lmax, threads)


@dataclass(frozen=True)
class Scratch(Block):
    """Pixels about as fine as those of HEALPix with this band limit."""

    _sector: Sector
    _lmax: int

    sector = property(lambda self: self._sector)
    usual_lmax = safe_lmax = property(lambda self: self._lmax)

    @property
    def shape(self) -> tuple[int, int]:
        sides = self.sector.height, self.sector.turn * self.sector.widest
        rows, columns = (max(int(np.ceil(side * self._lmax / 2)), 16) for side in sides)
        return rows, columns

    def check_lmax(self, lmax: int) -> None:
        """Any will do, since no map is analysed on these pixels."""

    def window(self, lmax: int) -> np.ndarray:
        return np.ones(lmax + 1)

    def filler(self, observed: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return Diffusion(observed.reshape(self.shape), np.ones(self.shape[0]))


@dataclass(frozen=True)
class Wedge(Block, Car):
    fold: int = field(kw_only=True)
    margin: int = field(kw_only=True)  # rows above the patch, and as many below it

    @property
    def as_given(self) -> Car:
        return Car(**{each.name: getattr(self, each.name) for each in fields(Car)})

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows[2] + 2 * self.margin, self.n_phi // self.fold

    @property
    def _spare(self) -> int:
        """The columns to the west of the patch."""
        return (self.shape[1] - self.columns[2]) // 2

    @cached_property
    def sector(self) -> Sector:
        ring, column = (
            min(first, first + step * (count - 1))
            for first, step, count in (self.rows, self.columns)
        )
        top = np.radians((ring - self.margin + self._first - 0.5) * self._step)
        bottom = top + np.radians(self.shape[0] * self._step)
        west = np.radians(self.phi0 + (column - self._spare) * 360 / self.n_phi)
        return Sector(float(top), float(bottom), self.fold, float(west))

    def tapers(self) -> tuple[np.ndarray, np.ndarray]:
        """Return, for the rows and for the columns, weights that fade in margins."""
        across = _edge_taper(self.shape[1], self._spare, self.columns[2])
        return (
            _edge_taper(self.shape[0], self.margin, self.rows[2]),
            across if self.fold > 1 else np.ones_like(across),
        )

    def filler(self, observed: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return Diffusion(observed.reshape(self.shape), self.tapers()[0])

    def _patch(self, maps: np.ndarray) -> np.ndarray:
        """View the user's pixels, in the user's order."""
        grid = maps.reshape(*maps.shape[:-1], *self.shape)
        inner = grid[..., self.margin : -self.margin, self._spare :]
        return inner[..., : self.columns[2]][..., :: self.rows[1], :: self.columns[1]]

    def to_rings(self, maps: np.ndarray, outside: float = 0) -> np.ndarray:
        whole = np.full((*maps.shape[:-1], self.n_pix), outside, maps.dtype)
        self._patch(whole)[...] = maps.reshape(*maps.shape[:-1], self.rows[2], -1)
        return whole

    def from_rings(self, maps: np.ndarray) -> np.ndarray:
        return np.array(self._patch(maps)).reshape(*maps.shape[:-1], -1)

    def sample(self, alm: np.ndarray, lmax: int, threads: int = 1) -> np.ndarray:
        """Synthesise a_ℓm of any fold, such as those of a whole sky."""
        from scipy.signal import CZT  # slow to import, and seldom needed

        fold, theta = fold_of(alm, lmax), self.rings()["theta"]
        angles = np.array([self.steps[1], -self.sector.west])
        series = CZT(lmax // fold + 1, self.shape[1], *np.exp(1j * fold * angles))
        maps = np.empty((len(alm), *self.shape))
        for start in range(0, theta.size, _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            layout = legendre_layout(lmax, theta[rows], threads, fold)
            for part, spin in by_spin(len(alm)):
                terms = ducc0.sht.alm2leg(alm=alm[part], spin=spin, **layout)
                terms[..., 1:] *= 2  # each m > 0 stands for -m too
                maps[part, rows] = series(terms).real
        return maps.reshape(len(alm), -1)

    def with_every_order(self, alm: np.ndarray, lmax: int) -> np.ndarray:
        maps = np.zeros((len(alm), self.shape[0], self.n_phi))
        own = self.synthesise(np.ascontiguousarray(alm, complex), lmax)
        maps[..., : self.shape[1]] = own.reshape(-1, *self.shape) * self.tapers()[1]
        rings = even_rings(self.rings()["theta"], self.n_phi, self.sector.west)
        flat, areas = maps.reshape(len(alm), -1), self.ring_areas()
        parts = (part for part, _ in by_spin(len(alm)))
        return np.vstack([adjoint(flat[p], lmax, rings, areas, 1, 1) for p in parts])


def wedge_of(car: Car) -> Wedge | None:
    """Return the narrowest wedge that holds a patch and its margins, if any."""
    height = 180 / (car.n_rings - car.has_poles)
    (first, step, n_rows), n_columns = car.rows, car.columns[2]
    side = max(n_rows * height, n_columns * 360 / car.n_phi)
    degrees = max(_LEAST_MARGIN, _MARGIN_SHARE * min(side, 30), 8 * height)
    margin, ends = int(np.ceil(degrees / height)), (first, first + step * (n_rows - 1))
    if min(ends) <= margin or max(ends) + margin + 1 >= car.n_rings:
        return None
    narrowest = np.sin(np.radians(np.multiply(ends, height))).min()
    needed = n_columns + 2 * degrees / narrowest * car.n_phi / 360
    if n_columns > car.n_phi:
        return None
    most = max(int(car.n_phi / needed), 1)
    fold = next(k for k in range(most, 0, -1) if car.n_phi % k == 0)
    given = {each.name: getattr(car, each.name) for each in fields(Car)}
    return Wedge(**given, fold=fold, margin=margin)


def laid_out(car: Car) -> Car:
    """Return a patch's wedge if that saves much, and otherwise the whole sphere."""
    wedge = wedge_of(car) if car.n_pix > _LEAST_SPHERE else None
    return wedge if wedge and wedge.n_pix < _MOST_SHARE * car.n_pix else car
