"""Pixelisations, behind one interface. A new one subclasses `Pixelisation`."""

import math
from collections.abc import Sequence

import numpy as np

from .._sphere.harmonics import n_coefficients
from .base import Pixelisation, bad_pixels
from .car import Car, Harmonic
from .healpix import Healpix
from .rotated import Rotated

__all__ = [
    "Car",
    "Harmonic",
    "Healpix",
    "Pixelisation",
    "Rotated",
    "bad_pixels",
    "describe",
    "finest",
    "recognise",
]


def recognise(maps: np.ndarray, nest: bool, name: str) -> Pixelisation:
    """Return the pixelisation that a user's maps are in."""
    if (wcs := getattr(maps, "wcs", None)) is not None:
        return Car.of(maps.shape, wcs, name)
    if maps.dtype.kind != "c":
        return Healpix.of(maps, nest, name)
    lmax = math.isqrt(2 * maps.shape[-1]) - 1
    if lmax < 2 or n_coefficients(lmax) != maps.shape[-1]:
        raise ValueError(
            f"{name} must hold real numbers, or a_ℓm in healpy's order with every m."
        )
    return Harmonic.up_to(lmax)


def finest(pixelisations: Sequence[Pixelisation]) -> Pixelisation:
    return max(pixelisations, key=lambda pixels: pixels.usual_lmax)


def describe(pixelisations: Sequence[Pixelisation]) -> str:
    healpix = [pixels.nside for pixels in pixelisations if isinstance(pixels, Healpix)]
    if len(healpix) == len(pixelisations):
        return f"the nsides {tuple(healpix)}"
    return ", ".join(dict.fromkeys(map(str, pixelisations)))
