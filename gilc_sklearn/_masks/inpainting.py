"""A linear way to fill the sky behind a mask."""

import numpy as np

from .._memo import digest, remembered
from .._pixels import Pixelisation
from .purifying import Purifier

_BYTES = 64  # that a filler holds for each pixel, about


class Filler:
    """Continues maps smoothly into the masked pixels, whose own values it never reads.

    Zeros there would leave a step at the edge, which spreads over every band.
    """

    def __init__(self, pixels: Pixelisation, observed: np.ndarray) -> None:
        self.observed, self._pixels = observed, pixels
        self.depths = pixels.ring_depths(observed)
        self._diffuse = pixels.filler(observed)
        self._purifiers: dict[int, Purifier] = {}

    @classmethod
    def of(cls, pixels: Pixelisation, observed: np.ndarray) -> "Filler":
        """Return one that was made before, if it is still held."""
        key = "filler", pixels, digest(np.packbits(observed))
        return remembered(key, lambda: cls(pixels, observed), _BYTES * pixels.n_pix)

    def diffuse(self, maps: np.ndarray) -> np.ndarray:
        if len(maps) == 1:
            return self._diffuse(maps[0])[None]
        filled = np.empty(maps.shape)
        for source, target in zip(maps, filled, strict=True):
            target[:] = self._diffuse(source)
        return filled

    def fill(self, maps: np.ndarray, lmax: int, threads: int) -> np.ndarray:
        """Return a filled copy of I, (Q, U) or (I, Q, U)."""
        maps = self.diffuse(maps)
        if len(maps) > 1 and not self.observed.all():
            if lmax not in self._purifiers:
                self._purifiers[lmax] = Purifier(self._pixels, self.observed, lmax)
            self._purifiers[lmax].refill(maps[-2:], threads)
        return maps
