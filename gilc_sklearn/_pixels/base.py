"""All that the rest of the package may know of a map's pixels."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from .._sphere import transforms
from .._sphere.grids import WHOLE, Sector
from .._sphere.harmonics import by_spin, distances_to
from .._sphere.transforms import Rings, some_rings


class Pixelisation(ABC):
    """Pixels on rings of constant latitude. Subclasses are frozen dataclasses.

    Inside the package a map runs ring by ring along its last axis. Only `to_rings`
    and `from_rings` know the user's own order.
    """

    @property
    @abstractmethod
    def n_pix(self) -> int: ...

    @property
    @abstractmethod
    def usual_lmax(self) -> int:
        """The default band limit, up to which the analysis needs no iteration."""

    @property
    @abstractmethod
    def safe_lmax(self) -> int:
        """The highest multipole that iteration still recovers."""

    @abstractmethod
    def check_lmax(self, lmax: int) -> None:
        """Refuse a band limit that the pixels cannot hold, or warn of a poor one."""

    @abstractmethod
    def rings(self) -> Rings: ...

    @abstractmethod
    def areas(self) -> np.ndarray | float:
        """Return each pixel's solid angle, or one number if all are alike."""

    @abstractmethod
    def angles(self, pixels: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Return the colatitude and longitude of pixels."""

    @abstractmethod
    def pixels_at(self, theta: np.ndarray, phi: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def window(self, lmax: int) -> np.ndarray:
        """Return the w_ℓ by which averaging over the pixels smooths a map."""

    @abstractmethod
    def filler(self, observed: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return a linear function that continues a map smoothly where unobserved."""

    @property
    def n_given(self) -> int:
        """The pixels of a user's map, which may be a cut-out."""
        return self.n_pix

    @property
    def unrotated(self) -> "Pixelisation":
        return self

    @property
    def as_given(self) -> "Pixelisation":
        """The pixels of the user's map, apart from how they are laid out here."""
        return self

    @property
    def sector(self) -> Sector:
        """The part of the sphere that the rings cover."""
        return WHOLE

    def scratch(self, lmax: int) -> "Pixelisation":
        """Return coarse pixels over the same sector, for masks and noise levels."""
        from .healpix import Healpix  # which builds on this class

        return Healpix.resolving(lmax)

    def with_every_order(self, alm: np.ndarray, lmax: int) -> np.ndarray:
        """Return the a_ℓm of one map's fields in healpy's order, on one sphere."""
        return alm

    def seen_with(self, others: Sequence["Pixelisation"]) -> "Pixelisation":
        """Return the pixels whose window these have, in a run on those channels."""
        return self

    def needs_iteration(self, lmax: int) -> bool:
        return lmax > self.usual_lmax

    def extent(self) -> np.ndarray | None:
        """Return which pixels a user's map holds, if not all."""
        return (
            None
            if self.n_given == self.n_pix
            else self.to_rings(np.ones(self.n_given, bool))
        )

    def shaped(self, maps: np.ndarray, coordinates: str | None) -> np.ndarray:
        """Give the result of `from_rings` the form that users expect."""
        return maps

    def to_rings(self, maps: np.ndarray, outside: float = 0) -> np.ndarray:
        return maps

    def from_rings(self, maps: np.ndarray) -> np.ndarray:
        return maps

    def resample(self, values: np.ndarray, target: "Pixelisation") -> np.ndarray:
        """Average a map over a target's pixels; one that holds none takes its own."""
        if target == self:
            return values
        nearest = values[self.pixels_at(*target.angles())].astype(float)
        if target.sector != WHOLE and self.usual_lmax <= target.usual_lmax:
            return nearest
        inside = target.pixels_at(*self.angles())
        areas = np.broadcast_to(self.areas(), values.shape)
        sums, covered = (
            np.bincount(inside, terms, target.n_pix)
            for terms in (areas * values, areas)
        )
        return np.divide(sums, covered, out=nearest, where=covered > 0)

    def resample_mask(self, weights: np.ndarray, target: "Pixelisation") -> np.ndarray:
        """Resample weights. A large pixel is masked if any part of it is."""
        resampled = self.resample(weights, target).astype(np.float32)
        if target != self:
            resampled[self.resample(weights == 0, target) > 0] = 0
            if not self._nests_with(target):
                # So that a masked pixel is still masked after a trip there and back.
                resampled[weights[self.pixels_at(*target.angles())] == 0] = 0
        return resampled

    def _nests_with(self, other: "Pixelisation") -> bool:
        return False

    def mean(self, values: np.ndarray, where: np.ndarray | None = None) -> float:
        """Average maps over their area, and over any leading axes."""
        areas, chosen = self.areas(), slice(None) if where is None else where
        if isinstance(areas, float):
            return float(values[..., chosen].mean(dtype=float))
        return float(np.mean(values[..., chosen] @ areas[chosen]) / areas[chosen].sum())

    def rings_with(self, marked: np.ndarray) -> np.ndarray:
        """Return which rings hold a marked pixel."""
        return np.logical_or.reduceat(marked, self.rings()["ringstart"].astype(int))

    def ring_depths(self, observed: np.ndarray) -> np.ndarray:
        """Return each ring's distance from the nearest with an observed pixel."""
        theta = self.rings()["theta"]
        return distances_to(theta[self.rings_with(observed)], theta)

    def synthesise(
        self,
        alm: np.ndarray,
        lmax: int,
        threads: int = 1,
        out: np.ndarray | None = None,
        wanted: np.ndarray | None = None,
    ) -> np.ndarray:
        """Take T, (E, B) or (T, E, B) to maps of I, (Q, U) or (I, Q, U).

        Rings that hold no `wanted` pixel are left unset.
        """
        chosen = None if wanted is None else self.rings_with(wanted)
        maps = np.empty((len(alm), self.n_pix), alm.real.dtype) if out is None else out
        rings, fold = some_rings(self.rings(), chosen), self.sector.fold
        for part, _ in by_spin(len(alm)) if rings["theta"].size else ():
            transforms.synthesis(alm[part], maps[part], lmax, rings, fold, threads)
        return maps

    def quadrature(self, maps: np.ndarray, lmax: int, threads: int = 1) -> np.ndarray:
        """Return a first estimate of the a_ℓm, with each pixel weighed by its area."""
        return self._ring_sums(maps, lmax, threads, np.ones_like(self.rings()["theta"]))

    def ring_areas(self) -> np.ndarray:
        """Return the solid angle of one pixel of each ring."""
        return np.broadcast_to(self.areas(), self.n_pix)[self.rings()["ringstart"]]

    def _ring_sums(
        self, maps: np.ndarray, lmax: int, threads: int, shares: np.ndarray
    ) -> np.ndarray:
        rings, fold = some_rings(self.rings(), shares > 0), self.sector.fold
        areas = (self.ring_areas() * shares)[shares > 0]
        parts = [
            transforms.adjoint(maps[part], lmax, rings, areas, fold, threads)
            for part, _ in by_spin(len(maps))
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _first_analysis(
        self, maps: np.ndarray, lmax: int, threads: int, depths: np.ndarray | None
    ) -> np.ndarray:
        return self.quadrature(maps, lmax, threads)

    def analyse(
        self,
        maps: np.ndarray,
        lmax: int,
        n_iter: int = 0,
        threads: int = 1,
        depths: np.ndarray | None = None,
    ) -> np.ndarray:
        """Invert `synthesise`, with `n_iter` refinements.

        Given `ring_depths`, it may leave out small scales deep behind the mask.
        """
        alm = self._first_analysis(maps, lmax, threads, None if n_iter else depths)
        for _ in range(n_iter):
            residual = self.synthesise(alm, lmax, threads)
            residual -= maps
            alm -= self.quadrature(residual, lmax, threads)
        return alm


def bad_pixels(maps: np.ndarray) -> np.ndarray | None:
    """Return which pixels are NaN, infinite, UNSEEN or masked, or None if none is."""
    values = np.ma.getdata(maps)
    with np.errstate(all="ignore"):
        # One pass settles the usual case: any bad value spoils the sum.
        if not np.ma.is_masked(maps) and abs(values.sum()) < 1e29:
            return None
    bad = ~(np.abs(values) < 1e29) | np.ma.getmaskarray(maps)
    return bad.reshape(-1, bad.shape[-1]).any(axis=0) if bad.any() else None
