"""The largest B modes that a cut sky holds whole (Lewis 2003).

A mix of B harmonics that vanishes behind the mask is blind to all that lies there, and
so to E as well. Such modes are orthogonal and can be counted, so their power follows a
χ² distribution, with no taper and no approximation.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._pixels import Pixelisation
from .._sphere import harmonics
from .._sphere.grids import WHOLE, Grid


def _as_real(alm: np.ndarray, lmax: int) -> np.ndarray:
    """Return the 2ℓ + 1 real numbers of each ℓ, which have the variance C_ℓ."""
    rest = np.sqrt(2) * alm[..., lmax + 1 :]
    return np.concatenate([alm[..., : lmax + 1].real, rest.real, rest.imag], axis=-1)


def _degrees(lmax: int) -> np.ndarray:
    ell = harmonics.degrees(lmax)
    return np.concatenate([ell, ell[lmax + 1 :]])


def _overlaps(pixels: Pixelisation, outside: np.ndarray, lmax: int) -> np.ndarray:
    """Return the integral over the `outside` of each product of two B harmonics."""
    reach, size = 2 * lmax, harmonics.n_coefficients(lmax)
    grid = Grid.for_products(2 * reach)
    weights = grid.synthesise(pixels.quadrature(1.0 * outside[None], reach), reach)
    axial = [(index, 1.0) for index in range(lmax + 1)]
    rest = [(i, v / np.sqrt(2)) for v in (1, 1j) for i in range(lmax + 1, size)]
    rows = []
    for index, value in [*axial, *rest]:
        alm = np.zeros((2, size), complex)
        alm[1, index] = value
        cut = grid.analyse(grid.synthesise(alm, lmax) * weights, lmax)
        rows.append(_as_real(cut[1], lmax))
    return np.array(rows)


@dataclass(frozen=True, eq=False)
class PureModes:
    vectors: np.ndarray  # (mode, real harmonic), the largest scale first
    scales: np.ndarray  # the ℓ of each
    lmax: int

    @classmethod
    def within(
        cls, pixels: Pixelisation, kept: np.ndarray, lmax: int, leak: float
    ) -> Self:
        """Find those up to `lmax` with under `leak` of their power behind the mask."""
        ell = _degrees(lmax)
        if pixels.sector != WHOLE:  # a patch holds none
            return cls(np.zeros((0, ell.size)), np.zeros(0), lmax)
        used = np.flatnonzero(ell >= 2)
        basis = np.eye(used.size)
        if not kept.all():
            leaks, basis = np.linalg.eigh(_overlaps(pixels, ~kept, lmax)[used][:, used])
            basis = basis[:, leaks < leak]
        # These stay uncorrelated for any mix of white power and a flat D_ℓ.
        reds, turn = np.linalg.eigh(basis.T / (ell * (ell + 1))[used] @ basis)
        vectors = np.zeros((reds.size, ell.size))
        vectors[:, used] = (basis @ turn[:, ::-1]).T
        return cls(vectors, np.sqrt(1 / reds[::-1] + 0.25) - 0.5, lmax)

    def amplitudes(self, b_alm: np.ndarray, lmax: int) -> np.ndarray:
        if not self.scales.size:
            return np.zeros((*b_alm.shape[:-1], 0))
        part = harmonics.truncated(b_alm, lmax, self.lmax)
        return _as_real(part, self.lmax) @ self.vectors.T

    def windows(self) -> np.ndarray:
        """Return what each C_ℓ adds to each mode's variance, as (mode, ℓ)."""
        return self.vectors**2 @ (_degrees(self.lmax)[:, None] == range(self.lmax + 1))
