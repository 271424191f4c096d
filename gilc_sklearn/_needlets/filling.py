"""A linear way to fill the sky behind a mask."""

import numpy as np

from .._pixels import Pixelisation

_PURIFYING_STEPS = 12


class Filler:
    """Continues maps behind a mask.

    Zeros would leave an edge, which spreads over every needlet band.
    """

    def __init__(self, pixels: Pixelisation, observed: np.ndarray) -> None:
        self.observed, self._pixels = observed, pixels.unrotated
        self._diffuse = pixels.filler(observed)

    def diffuse(self, maps: np.ndarray) -> np.ndarray:
        return np.array([self._diffuse(stokes) for stokes in maps])

    def fill(self, maps: np.ndarray, lmax: int, threads: int) -> np.ndarray:
        """Return a filled copy of I, (Q, U) or (I, Q, U)."""
        maps = self.diffuse(maps)
        if len(maps) > 1:
            self._purify(maps[-2:], lmax, threads)
        return maps

    def _purify(self, stokes: np.ndarray, lmax: int, threads: int) -> None:
        """Refill Q and U behind the mask with the E modes that continue the data.

        The cut then turns far less E into B. The steps have fixed sizes, unlike
        those of conjugate gradients, so that the result is linear in the maps.
        """
        hidden = ~self.observed
        previous = stokes[:, hidden]
        for step in range(_PURIFYING_STEPS):
            alm = self._pixels.quadrature(stokes, lmax, threads)
            alm[1] = 0
            fill = self._pixels.synthesise(alm, lmax, threads)[:, hidden]
            momentum = step / (step + 3) if step < _PURIFYING_STEPS - 1 else 0
            stokes[:, hidden] = fill + momentum * (fill - previous)
            previous = fill
