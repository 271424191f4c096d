"""How a mask couples the bins of a power spectrum (Hivon et al. 2002).

A mask multiplies correlation functions, so the coupling is one integral over the angle,
which Gauss-Legendre quadrature does exactly.
"""

from collections.abc import Iterator

import numpy as np

from .grids import grid_rings


def _wigner(cosines: np.ndarray, m: int, n: int, lmax: int) -> Iterator[np.ndarray]:
    """Yield d^ℓ_mn from ℓ = 0, for m of 0 or 2 and |n| up to m."""
    before = np.zeros_like(cosines)
    now = ((1 + np.sign(n) * cosines) / 2) ** m
    if m > abs(n):
        now = np.sqrt(3 / 8) * (1 - cosines**2)
    yield from [before] * m

    def rise(ell: int) -> float:
        return np.sqrt((ell**2 - m**2) * (ell**2 - n**2)) / max(ell, 1)

    for ell in range(m, lmax + 1):
        yield now
        shift = m * n / (ell * (ell + 1)) if m else 0
        step = (2 * ell + 1) * (cosines - shift) * now - rise(ell) * before
        before, now = now, step / rise(ell + 1)


def coupling(
    mask_spectrum: np.ndarray, averages: np.ndarray, m: int, n: int
) -> np.ndarray:
    """Return what the true C_ℓ adds to each (bin, ℓ) average of the masked spectrum."""
    lmax, mask_lmax = averages.shape[1] - 1, mask_spectrum.size - 1
    theta, shares = grid_rings(lmax + mask_lmax // 2 + 1)
    cosines, degrees = np.cos(theta), 2 * np.arange(mask_lmax + 1) + 1
    overlap = np.polynomial.legendre.legval(
        cosines, degrees * mask_spectrum / (4 * np.pi)
    )
    rows = np.zeros((len(averages), theta.size))
    for factors, values in zip(averages.T, _wigner(cosines, m, n, lmax), strict=True):
        used = np.flatnonzero(factors)
        rows[used] += factors[used, None] * values
    rows *= shares * overlap
    columns = [rows @ values for values in _wigner(cosines, m, n, lmax)]
    return np.transpose(columns) * (2 * np.arange(lmax + 1) + 1)
