"""Pixelisations, behind one interface. A new one subclasses `Pixelisation`."""

import math
from collections.abc import Sequence

import numpy as np

from .._sphere.harmonics import n_coefficients
from .base import Pixelisation, bad_pixels
from .car import Car, Harmonic
from .healpix import Healpix
from .rotated import Rotated
from .wedge import Wedge, laid_out

__all__ = [
    "Car",
    "Harmonic",
    "Healpix",
    "Pixelisation",
    "Rotated",
    "Wedge",
    "bad_pixels",
    "describe",
    "finest",
    "laid_out",
    "lost_wcs_hint",
    "recognise",
]


def lost_wcs_hint(shape: tuple[int, ...]) -> str:
    """Return advice if an array looks like an image, and otherwise nothing."""
    if (
        len(shape) < 2
        or shape[-2] <= 3
        or 12 * math.isqrt(shape[-1] // 12) ** 2 == shape[-1]
    ):
        return ""
    return (
        " A CAR map must be a pixell ndmap: np.stack, np.where and astropy units drop "
        "its WCS, and enmap.ndmap(values, wcs) puts it back."
    )


def recognise(maps: np.ndarray, nest: bool, name: str) -> Pixelisation:
    """Return the pixelisation that a user's maps are in."""
    if (wcs := getattr(maps, "wcs", None)) is not None:
        return laid_out(Car.of(maps.shape, wcs, name))
    if maps.dtype.kind != "c":
        if hint := lost_wcs_hint(maps.shape):
            raise ValueError(
                f"{name} has the shape {maps.shape}, which is not HEALPix.{hint}"
            )
        return Healpix.of(maps, nest, name)
    lmax = math.isqrt(2 * maps.shape[-1]) - 1
    if lmax < 2 or n_coefficients(lmax) != maps.shape[-1]:
        raise ValueError(
            f"{name} must hold real numbers, or a_ℓm in healpy's order with every m."
        )
    # Only the terms with m = 0 are real, and a longer run of them shows a higher lmax.
    beyond = np.asarray(maps)[..., lmax + 1 : lmax + 4]
    if beyond.real.all() and not beyond.imag.any() and np.asarray(maps).imag.any():
        raise ValueError(
            f"{name} holds a_ℓm whose mmax is below their lmax. Give every m, as "
            "healpy.resize_alm does."
        )
    return Harmonic.up_to(lmax)


def finest(pixelisations: Sequence[Pixelisation]) -> Pixelisation:
    return max(pixelisations, key=lambda pixels: pixels.usual_lmax)


def describe(pixelisations: Sequence[Pixelisation]) -> str:
    healpix = [pixels.nside for pixels in pixelisations if isinstance(pixels, Healpix)]
    if len(healpix) == len(pixelisations):
        return f"the nsides {tuple(healpix)}"
    return ", ".join(dict.fromkeys(map(str, pixelisations)))
