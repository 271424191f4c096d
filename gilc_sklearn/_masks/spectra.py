"""Power spectra on a cut sky."""

from dataclasses import dataclass

import numpy as np

from .._pixels import Pixelisation
from .._sphere.coupling import coupling
from .._sphere.harmonics import power_spectrum
from .dipoles import fit_dipole, plus_dipole

_LEAST_BEAM = 1e-2  # a bin whose beam is lower is not reported


class Bins:
    """Bins in which D_ℓ counts as flat. Other ℓ leak in, and so get bins too."""

    def __init__(self, members: np.ndarray) -> None:
        ell, inside = np.arange(members.shape[1]), np.flatnonzero(members.any(axis=0))
        self.centres = members @ ell / members.sum(axis=1)
        every = np.vstack([members, (ell >= 2) & (ell < inside[0]), ell > inside[-1]])
        self._every = every = every[every.any(axis=1)]
        to_d = ell * (ell + 1) / (2 * np.pi)
        self.means = every / every.sum(axis=1, keepdims=True)
        self.averages = self.means * to_d
        self.shapes = every / np.maximum(to_d, 1e-9)

    def lit(self, beams: np.ndarray) -> np.ndarray:
        """Return which bins all of some beams pass."""
        return self._every @ beams.min(axis=0) > _LEAST_BEAM * self._every.sum(axis=1)


@dataclass(frozen=True, eq=False)
class CutSky:
    pixels: Pixelisation
    weights: np.ndarray | None  # ring by ring; None is the whole sky
    lmax: int
    threads: int = 1

    def cut(self, alms: np.ndarray) -> np.ndarray:
        """Return the a_ℓm of maps times the weights, both as (field, map, ·)."""
        if self.weights is None:
            return alms
        pixels, options = self.pixels, (self.lmax, self.threads)
        each = (
            pixels.synthesise(np.array(a, complex), *options)
            for a in alms.swapaxes(0, 1)
        )
        return np.stack(
            [pixels.quadrature(m * self.weights, *options) for m in each], axis=1
        )

    def pseudo(self, alms: np.ndarray) -> np.ndarray:
        """Return their C_ℓ over the sky fraction: right for a flat spectrum."""
        share = 1 if self.weights is None else self.pixels.mean(self.weights**2)
        share *= self.pixels.sector.fold
        return power_spectrum(self.cut(alms), self.lmax) / share

    def decoupled(
        self, maps: np.ndarray, beams: np.ndarray, members: np.ndarray, dipole: bool
    ) -> np.ndarray:
        """Return D_ℓ as (field, bin), free of mask and beams (Hivon et al. 2002).

        `maps` holds I, (Q, U) or all three. I first loses its mean, and its `dipole`.
        """
        pixels, lmax, bins = self.pixels, self.lmax, Bins(members)
        weights = np.ones(pixels.n_pix) if self.weights is None else self.weights
        lit = bins.lit(beams)
        averages, shapes = bins.averages[lit], bins.shapes[lit] * beams[:, None] ** 2
        maps = np.where(weights > 0, maps, 0)
        if len(maps) != 2:
            if dipole:
                maps = plus_dipole(
                    maps, pixels, -fit_dipole(maps[0], pixels, weights > 0)
                )
            maps[0] -= pixels.mean(maps[0] * weights) / pixels.mean(weights)
        pseudo = (
            power_spectrum(pixels.analyse(maps * weights, lmax, 1), lmax) @ averages.T
        )
        reach = pixels.safe_lmax
        mask = power_spectrum(pixels.analyse(weights[None], reach), reach)[0]

        def solved(spectrum: np.ndarray, field: int, m: int, n: int) -> np.ndarray:
            return np.linalg.solve(
                coupling(mask, averages, m, n) @ shapes[field].T, spectrum
            )

        found = np.full((len(maps), lit.size), np.nan)
        if len(maps) != 2:
            found[0, lit] = solved(pseudo[0], 0, 0, 0)
        if len(maps) > 1:
            e, b = pseudo[-2:]
            plus, minus = solved(e + b, -1, 2, 2), solved(e - b, -1, 2, -2)
            found[-2:, lit] = (plus + minus) / 2, (plus - minus) / 2
        return found[:, : len(members)]
