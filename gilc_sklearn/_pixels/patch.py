"""Transforms between E modes and part of a map, on only the rings that it touches."""

import numpy as np

from .._sphere.harmonics import add_filtered, filtered
from .._sphere.transforms import adjoint, some_rings, synthesis
from .base import Pixelisation


class Patch:
    """Its own maps of Q and U hold its rings end to end, with zeros off the patch.

    Each ring counts by its `shares`. Of a_ℓm up to `lmax`, the patch sees only what
    `response` passes.
    """

    def __init__(
        self,
        pixels: Pixelisation,
        inside: np.ndarray,
        shares: np.ndarray,
        lmax: int,
        response: np.ndarray,
    ) -> None:
        chosen, every = pixels.rings_with(inside) & (shares > 0), pixels.rings()
        self._rings = some_rings(every, chosen)
        lengths, self._shares = self._rings["nphi"], shares[chosen]
        self._weights = pixels.ring_areas()[chosen] * self._shares
        self._rings["ringstart"] = lengths.cumsum() - lengths
        self._on_rings = np.repeat(chosen, every["nphi"].astype(int))
        self._outside = ~inside[self._on_rings]
        self._lmax, self._response = lmax, response
        self._layout, self._fold = (response.size - 1, self._rings), pixels.sector.fold
        self.size = self._outside.size

    def cut(self, maps: np.ndarray) -> np.ndarray:
        return np.array([stokes[self._on_rings] for stokes in maps])

    def add_to(self, maps: np.ndarray, own: np.ndarray) -> None:
        shares = np.repeat(self._shares, self._rings["nphi"].astype(int))
        shares[self._outside] = 0
        for source, target in zip(own, maps, strict=True):
            target[self._on_rings] += shares * source

    def add_e_modes(self, alm: np.ndarray, own: np.ndarray, threads: int) -> None:
        """Add the quadrature over the patch. It overwrites the rest of `own`."""
        np.copyto(own, 0, where=self._outside)
        found = adjoint(own, *self._layout, self._weights, self._fold, threads, True)
        add_filtered(alm, self._lmax, found[0], self._response)

    def stokes(self, alm: np.ndarray, threads: int) -> np.ndarray:
        if self._response.size <= self._lmax:
            alm = filtered(alm, self._lmax, self._response)
        maps = np.empty((2, self.size))
        synthesis(alm[None], maps, *self._layout, self._fold, threads)
        return maps
