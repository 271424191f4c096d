"""Refilling Q and U behind a mask with the E modes that continue the data.

The cut then turns far less E into B. The steps have fixed sizes, unlike those of
conjugate gradients, so that the result is linear in the maps.
"""

import numpy as np

from .._pixels import Pixelisation
from .._pixels.depth import QUICK_LMAX, deep_shares, large_scales
from .._pixels.patch import Patch
from .._sphere.harmonics import n_coefficients

_RIM = (50, 100)  # see `deep_shares`; a narrower one leaks more
_JACOBI = (3.5, 1.0)  # α and β: a larger α leaks less at low ℓ and more at high ℓ


def _steps(lmax: int) -> list[tuple[float, float, float]]:
    """Return how far each step looks ahead, its momentum and its size."""
    if lmax <= QUICK_LMAX:  # Nesterov's
        return [(n / (n + 3), n / (n + 3), 1) for n in range(11)]
    # The recurrence of Jacobi's polynomials (Brakhage's method) gets further in fewer.
    (a, b), steps = _JACOBI, []
    for n in range(1, 11):
        s, scale = 2 * n + a + b, (n + a) * (n + a + b)
        momentum = (n - 1) * (n + b - 1) * s / (scale * (s - 2))
        steps.append((0.0, momentum, s * (s - 1) / scale))
    return steps


class Purifier:
    def __init__(self, pixels: Pixelisation, observed: np.ndarray, lmax: int) -> None:
        self._masked, self._lmax = ~observed, lmax
        self._fold = pixels.sector.fold
        deep = deep_shares(pixels.ring_depths(observed), lmax, _RIM)
        every = np.ones(lmax + 1)
        self._seen = Patch(pixels, observed, np.ones_like(deep), lmax, every)
        hidden = (
            Patch(pixels, self._masked, 1 - deep, lmax, every),
            Patch(pixels, self._masked, deep, lmax, large_scales(lmax)),
        )
        self._hidden = [part for part in hidden if part.size]

    def refill(self, stokes: np.ndarray, threads: int) -> None:
        """Start from the fill that `stokes` holds, and overwrite it."""
        data = np.zeros(n_coefficients(self._lmax, self._fold), complex)
        self._seen.add_e_modes(data, self._seen.cut(stokes), threads)
        alm, last = data.copy(), np.zeros_like(data)
        for part in self._hidden:
            part.add_e_modes(alm, part.cut(stokes), threads)
        for look, momentum, size in _steps(self._lmax):
            ahead = alm + look * last if look else alm
            misfit = data - ahead
            for part in self._hidden:
                part.add_e_modes(misfit, part.stokes(ahead, threads), threads)
            last = momentum * last + size * misfit
            alm += last
        np.copyto(stokes, 0, where=self._masked)
        for part in self._hidden:
            part.add_to(stokes, part.stokes(alm, threads))
