"""How a mask couples the bins of a power spectrum (Hivon et al. 2002).

A mask multiplies correlation functions, so the coupling is one integral over the angle,
which Gauss-Legendre quadrature does exactly.
"""

from collections.abc import Iterator

import numpy as np

from .harmonics import grid_rings


def _wigner(cosines: np.ndarray, m: int, n: int, lmax: int) -> Iterator[np.ndarray]:
    """Yield d^ℓ_mn from ℓ = 0, for (m, n) of (0, 0), (2, 2) or (2, −2)."""
    before = np.zeros_like(cosines)
    now = ((1 + np.sign(n) * cosines) / 2) ** m
    yield from [before] * m
    for ell in range(m, lmax + 1):
        yield now
        shift = m * n / (ell * (ell + 1)) if m else 0
        down = (ell**2 - m**2) / ell if ell else 0
        up = ((ell + 1) ** 2 - m**2) / (ell + 1)
        before, now = (
            now,
            ((2 * ell + 1) * (cosines - shift) * now - down * before) / up,
        )


def coupling(
    mask_spectrum: np.ndarray, averages: np.ndarray, shapes: np.ndarray, m: int, n: int
) -> np.ndarray:
    """Return each (bin, ℓ) average of the masked spectrum, for each (·, ℓ) true one."""
    lmax, mask_lmax = averages.shape[1] - 1, mask_spectrum.size - 1
    theta, shares = grid_rings(lmax + mask_lmax // 2 + 1)
    cosines, degrees = np.cos(theta), 2 * np.arange(mask_lmax + 1) + 1
    overlap = np.polynomial.legendre.legval(
        cosines, degrees * mask_spectrum / (4 * np.pi)
    )
    rows, columns = (np.zeros((len(part), theta.size)) for part in (averages, shapes))
    for ell, values in enumerate(_wigner(cosines, m, n, lmax)):
        for total, factors in (
            (rows, averages[:, ell]),
            (columns, (2 * ell + 1) * shapes[:, ell]),
        ):
            used = np.flatnonzero(factors)
            total[used] += factors[used, None] * values
    return (rows * shares * overlap) @ columns.T
