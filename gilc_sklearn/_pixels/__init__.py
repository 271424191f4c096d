"""Pixelisations, behind one interface. A new one subclasses `Pixelisation`."""

from collections.abc import Sequence

import numpy as np

from .base import Pixelisation, bad_pixels
from .healpix import Healpix

__all__ = ["Healpix", "Pixelisation", "bad_pixels", "describe", "finest", "recognise"]


def recognise(maps: np.ndarray, nest: bool, name: str) -> Pixelisation:
    """Return the pixelisation that a user's maps are in."""
    return Healpix.of(maps, nest, name)


def finest(pixelisations: Sequence[Pixelisation]) -> Pixelisation:
    return max(pixelisations, key=lambda pixels: pixels.usual_lmax)


def describe(pixelisations: Sequence[Pixelisation]) -> str:
    healpix = [pixels.nside for pixels in pixelisations if isinstance(pixels, Healpix)]
    if len(healpix) == len(pixelisations):
        return f"the nsides {tuple(healpix)}"
    return ", ".join(map(str, pixelisations))
