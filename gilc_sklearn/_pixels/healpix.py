"""The HEALPix pixelisation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import ducc0
import numpy as np

from .._checks import warn
from .._sphere.harmonics import add_filtered, by_spin, n_coefficients
from .._sphere.transforms import Rings, legendre_layout
from . import healpix_index as index
from .base import Pixelisation
from .depth import deep_shares, large_scales
from .healpix_fill import Diffusion
from .healpix_window import pixel_window
from .labelled import MapLabel, labelled

_RIM = (100, 200)  # see `deep_shares`
_POLAR_ORDERS = (32, 8)  # the highest m in each cheap refinement


@lru_cache(maxsize=16)
def _rings(nside: int) -> Rings:
    return ducc0.healpix.Healpix_Base(nside, "RING").sht_info()


@dataclass(frozen=True)
class Healpix(Pixelisation):
    nside: int
    nest: bool = False

    @classmethod
    def of(cls, maps: np.ndarray, nest: bool = False, name: str = "The map") -> Self:
        return cls(index.nside_of(maps.shape[-1], name), nest)

    @classmethod
    def like(cls, pixels: Pixelisation, nside: int | None = None) -> Self:
        """Return HEALPix in the order of `pixels`, and by default as fine."""
        pixels = pixels.unrotated
        nest = isinstance(pixels, Healpix) and pixels.nest
        if nside is None:
            nside = -(-pixels.usual_lmax // 2)
        if nest:
            index.check_nested(nside, "NESTED ordering")
        return cls(nside, nest)

    @classmethod
    def resolving(cls, lmax: int) -> Self:
        """Return the coarsest of the usual grids whose band limit is above `lmax`."""
        return cls(1 << (lmax // 2).bit_length())

    def __str__(self) -> str:
        return f"nside {self.nside}"

    @property
    def n_pix(self) -> int:
        return 12 * self.nside**2

    @property
    def usual_lmax(self) -> int:
        return 2 * self.nside

    @property
    def safe_lmax(self) -> int:
        return 5 * self.nside // 2

    def check_lmax(self, lmax: int) -> None:
        if lmax >= 3 * self.nside:
            raise ValueError(
                f"lmax={lmax} is more than maps of nside {self.nside} can hold. "
                f"Use at most {self.safe_lmax}, or maps of a higher nside."
            )
        if lmax > self.safe_lmax:
            warn(
                f"lmax={lmax} is above 2.5·nside, where the HEALPix analysis is off by "
                f"up to 10%. Use at most {self.safe_lmax}."
            )

    def rings(self) -> Rings:
        return _rings(self.nside)

    def areas(self) -> float:
        return 4 * np.pi / self.n_pix

    def angles(self, pixels: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        return index.angles(self.nside, np.arange(*pixels.indices(self.n_pix)))

    def pixels_at(self, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return index.pixels_at(self.nside, theta, phi)

    def window(self, lmax: int) -> np.ndarray:
        return pixel_window(self.nside, lmax)

    def filler(self, observed: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return Diffusion(observed)

    def to_rings(self, maps: np.ndarray, outside: float = 0) -> np.ndarray:
        return index.to_ring(maps) if self.nest else maps

    def from_rings(self, maps: np.ndarray) -> np.ndarray:
        return index.to_nested(maps) if self.nest else maps

    def shaped(self, maps: np.ndarray, coordinates: str | None) -> np.ndarray:
        return labelled(maps, MapLabel(self.nest, coordinates))

    def _nests_with(self, other: Pixelisation) -> bool:
        return isinstance(other, Healpix)

    def resample(self, values: np.ndarray, target: Pixelisation) -> np.ndarray:
        if not isinstance(target, Healpix):
            return super().resample(values, target)
        if target.nside == self.nside:
            return values
        nested = index.resample_nested(index.to_nested(values), target.nside)
        return index.to_ring(nested)

    def _masked_quadrature(
        self, maps: np.ndarray, lmax: int, threads: int, depths: np.ndarray | None
    ) -> np.ndarray:
        if depths is None:
            return self.quadrature(maps, lmax, threads)
        # The poles are never deep, since their refinement expects their full error.
        from_pole = np.pi / 2 - np.abs(self.rings()["theta"] - np.pi / 2)
        deep = deep_shares(np.minimum(depths, from_pole + _RIM[0] / lmax), lmax, _RIM)
        alm = self._ring_sums(maps, lmax, threads, 1 - deep)
        if deep.any():
            large = large_scales(lmax)
            coarse = self._ring_sums(maps, large.size - 1, threads, deep)
            for total, part in zip(alm, coarse, strict=True):
                add_filtered(total, lmax, part, large)
        return alm

    def _first_analysis(
        self, maps: np.ndarray, lmax: int, threads: int, depths: np.ndarray | None
    ) -> np.ndarray:
        alm = self._masked_quadrature(maps, lmax, threads, depths)
        # Up to lmax = 2·nside the quadrature errs mostly around the poles, which only
        # the lowest orders reach. Those are refined for a small part of the cost.
        orders = [min(mmax, lmax) for mmax in _POLAR_ORDERS]
        sizes = [n_coefficients(lmax) - n_coefficients(lmax - m - 1) for m in orders]
        measured = alm[:, : max(sizes)].copy()
        for mmax, size in zip(orders, sizes, strict=True):
            echo = self._low_order_round_trip(alm[:, :size], lmax, mmax, threads)
            alm[:, :size] += measured[:, :size] - echo
        return alm

    def _low_order_round_trip(
        self, alm: np.ndarray, lmax: int, mmax: int, threads: int
    ) -> np.ndarray:
        """Return the quadrature of the synthesis of m ≤ mmax, with no full map."""
        rings = self.rings()
        # A long ring gives each order back, times its length. Short ones mix orders.
        short = rings["nphi"] <= 2 * mmax
        lengths = rings["nphi"][short]
        caps = {
            "nphi": lengths,
            "phi0": rings["phi0"][short],
            "ringstart": lengths.cumsum() - lengths,
        }
        layout = legendre_layout(lmax, rings["theta"], threads, count=mmax + 1)
        result = np.empty_like(alm)
        for part, spin in by_spin(len(alm)):
            legendre = ducc0.sht.alm2leg(alm=alm[part], spin=spin, **layout)
            cap_maps = ducc0.sht.leg2map(leg=legendre[:, short], **caps)
            legendre *= rings["nphi"][:, None]
            legendre[:, short] = ducc0.sht.map2leg(map=cap_maps, mmax=mmax, **caps)
            ducc0.sht.leg2alm(leg=legendre, alm=result[part], spin=spin, **layout)
        return result * self.areas()
