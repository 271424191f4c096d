"""Cross spectra of T, E and B on a weighted sky, with their windows and scatter.

The weights are band-limited and every product is made on a Gauss-Legendre grid, so the
windows are exact. Pure B is the scalar χ_B = √((ℓ+2)!/(ℓ−2)!) B, which is local in Q
and U: a mask then mixes no E into it (Smith & Zaldarriaga 2007).
"""

from functools import cached_property

import numpy as np

from .._sphere import harmonics
from .._sphere.coupling import coupling
from .._sphere.grids import Grid
from .spectra import CutSky

# What a masked pair of fields takes from each true pair, as signs on the couplings.
Response = dict[str, np.ndarray]


class WeightedSky:
    def __init__(self, sky: CutSky, fields: str, pure: bool) -> None:
        self.lmax, self.fields, self._threads = sky.lmax, fields, sky.threads
        self.pure, self.fold = pure and fields != "T", sky.pixels.sector.fold
        self._reach = max(min(sky.pixels.safe_lmax, 2 * sky.lmax), sky.lmax)
        weights = np.ones(sky.pixels.n_pix) if sky.weights is None else sky.weights
        self._alm = sky.pixels.analyse(1.0 * weights[None], self._reach, 2, sky.threads)
        # It integrates the weights times two harmonics.
        self._points = Grid.for_products(
            2 * self.lmax + self._reach + 1, sky.pixels.sector
        )
        self.grid = self._points.synthesise(self._alm, self._reach, sky.threads)[0]
        ell = np.arange(self.lmax + 1.0)
        self._to_scalar = np.sqrt(np.abs((ell - 1) * ell * (ell + 1) * (ell + 2)))
        self._from_scalar = (ell >= 2) / np.maximum(self._to_scalar, 1)

    def mean(self, grid: np.ndarray) -> float:
        """Average over the sphere, with every copy of a patch on it."""
        return float(grid.mean(axis=-1) @ self._points.shares) * self.fold

    def _cut(self, alm: np.ndarray) -> np.ndarray:
        grid = self._points.synthesise(alm, self.lmax, self._threads) * self.grid
        return self._points.analyse(grid, self.lmax, self._threads)

    def pure_b(self, b_alm: np.ndarray) -> np.ndarray:
        scalar = harmonics.filtered(b_alm[None], self.lmax, self._to_scalar)
        return harmonics.filtered(self._cut(scalar)[0], self.lmax, self._from_scalar)

    def cut(self, alms: np.ndarray) -> np.ndarray:
        """Return the a_ℓm of one map's fields times the weights."""
        parts = [self._cut(alms[part]) for part, _ in harmonics.by_spin(len(alms))]
        found = np.concatenate(parts)
        if self.pure:
            found[-1] = self.pure_b(alms[-1])
        return found

    @cached_property
    def _spectrum(self) -> np.ndarray:
        return harmonics.power_spectrum(self._alm[0], self._reach)

    def response(self, pair: str, averages: np.ndarray) -> Response:
        """Return what each true C_ℓ adds to (bin, ℓ) averages of a masked spectrum."""
        n_scalars = pair.count("B") * self.pure
        spins = [f == "E" or (f == "B" and not self.pure) for f in pair]
        averages = averages * self._from_scalar**n_scalars
        if not all(spins):
            found = coupling(self._spectrum, averages, 2 * any(spins), 0)
            return {pair: found * self._to_scalar**n_scalars}
        even, odd = (coupling(self._spectrum, averages, 2, n) for n in (2, -2))
        other = pair.translate(str.maketrans("EB", "BE"))
        sign = 1 if pair[0] == pair[1] else -1
        return {pair: (even + odd) / 2, other: sign * (even - odd) / 2}

    def scatter(self, averages: np.ndarray) -> np.ndarray:
        """Return the covariance of (bin, ℓ) averages of a cross spectrum.

        It is for two independent white fields whose masked spectra are 1 (Efstathiou
        2004).
        """
        lmax = self._points.lmax
        square = self._points.analyse(self.grid[None] ** 2, lmax, self._threads)
        spectrum = harmonics.power_spectrum(square[0], lmax)
        each = self.fold * averages / (2 * np.arange(self.lmax + 1) + 1)
        return (
            coupling(spectrum, averages, 0, 0) @ each.T / self.mean(self.grid**2) ** 2
        )
