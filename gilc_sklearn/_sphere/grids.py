"""Gauss-Legendre grids, on which products of bands are exact."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import ducc0
import numpy as np

from . import transforms
from .transforms import Rings, even_rings, fast_length, some_rings


@dataclass(frozen=True)
class Sector:
    """The part of the sphere that is worked on, which repeats `fold` times in φ."""

    top: float = 0  # colatitudes, in radians
    bottom: float = np.pi
    fold: int = 1
    west: float = 0  # the φ of each ring's first point

    @property
    def height(self) -> float:
        return self.bottom - self.top

    @property
    def turn(self) -> float:
        return 2 * np.pi / self.fold

    @property
    def widest(self) -> float:
        """The radius of the longest ring."""
        return float(np.sin(np.clip(np.pi / 2, self.top, self.bottom)))


WHOLE = Sector()


@lru_cache(maxsize=256)
def grid_rings(lmax: int, sector: Sector = WHOLE) -> tuple[np.ndarray, np.ndarray]:
    """Return each Gauss-Legendre ring's colatitude, and its share of the whole sky."""
    theta, share = ducc0.misc.GL_thetas(lmax + 1), ducc0.misc.GL_weights(lmax + 1, 1)
    inside = (sector.top < theta) & (theta < sector.bottom)
    return theta[inside], (share / share.sum())[inside] / sector.fold


@dataclass(frozen=True)
class Grid:
    lmax: int
    n_phi: int
    sector: Sector = WHOLE

    @classmethod
    def for_products(cls, degree: int, sector: Sector = WHOLE) -> Self:
        """Return the smallest grid that integrates a field of this degree exactly."""
        return cls(degree // 2, fast_length(degree // sector.fold + 1), sector)

    @property
    def theta(self) -> np.ndarray:
        return grid_rings(self.lmax, self.sector)[0]

    @property
    def shares(self) -> np.ndarray:
        return grid_rings(self.lmax, self.sector)[1]

    @property
    def phi(self) -> np.ndarray:
        return self.sector.west + self.sector.turn * np.arange(self.n_phi) / self.n_phi

    @property
    def shape(self) -> tuple[int, int]:
        return self.theta.size, self.n_phi

    def _rings(self, chosen: np.ndarray | None) -> Rings:
        return some_rings(even_rings(self.theta, self.n_phi, self.sector.west), chosen)

    def fill(
        self,
        maps: np.ndarray,
        alm: np.ndarray,
        lmax: int,
        threads: int,
        chosen: np.ndarray | None = None,
    ) -> None:
        """Fill one map with a scalar, or two with Q and U, on the `chosen` rings."""
        alm, flat = alm.astype(np.result_type(maps, 1j), copy=False), _flat(maps)
        fold = self.sector.fold
        transforms.synthesis(alm, flat, lmax, self._rings(chosen), fold, threads)

    def synthesise(self, alm: np.ndarray, lmax: int, threads: int = 1) -> np.ndarray:
        maps = np.empty((len(alm), *self.shape))
        self.fill(maps, alm, lmax, threads)
        return maps

    def analyse(
        self,
        maps: np.ndarray,
        lmax: int,
        threads: int = 1,
        chosen: np.ndarray | None = None,
    ) -> np.ndarray:
        """Invert `synthesise`. Rings that are not `chosen` count as zero."""
        areas = 4 * np.pi * self.shares / self.n_phi
        areas, rings = areas if chosen is None else areas[chosen], self._rings(chosen)
        return transforms.adjoint(
            _flat(maps), lmax, rings, areas, self.sector.fold, threads
        )


def _flat(maps: np.ndarray) -> np.ndarray:
    return maps.reshape(len(maps), -1)
