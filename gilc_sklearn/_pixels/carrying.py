"""Carrying a map in other pixels onto a wedge, from only the pixels that lie on it."""

from functools import lru_cache

import ducc0
import numpy as np
from scipy import fft

from .base import Pixelisation, bad_pixels
from .car import Car, Harmonic
from .rotated import Rotated, rotate_angles
from .wcs import unit_vectors
from .wedge import Wedge

_CHUNK = 2**21  # pixels
_BEYOND = (
    1.3  # times lmax, so that a mask mixes the same small scales into every channel
)


def _same_grid(source: Pixelisation, wedge: Wedge) -> bool:
    keys = "n_rings", "n_phi", "has_poles", "phi0", "shift"
    return isinstance(source, Car) and all(
        getattr(source, key) == getattr(wedge, key) for key in keys
    )


def carried_lmax(source: Pixelisation, wedge: Wedge) -> int:
    """Return the highest multipole that arrives whole."""
    return wedge.safe_lmax if _same_grid(source, wedge) else source.usual_lmax


@lru_cache(maxsize=2)
def _on_wedge(source: Pixelisation, wedge: Wedge) -> tuple[np.ndarray, ...]:
    """Return the source's pixels that lie on the wedge, with their θ and φ."""
    sector, rings = wedge.sector, source.rings()
    middle = np.array([sector.top + sector.height / 2, sector.west + sector.turn / 2])
    radius = (sector.height + sector.turn * sector.widest) / 2
    if isinstance(source, Rotated):
        middle[:] = rotate_angles(middle[0], middle[1], source.target, source.source)
    near = np.flatnonzero(np.abs(rings["theta"] - middle[0]) < radius)
    parts = [(np.zeros(0, int), np.zeros(0), np.zeros(0))]
    if near.size:
        stop = int(rings["ringstart"][near[-1]] + rings["nphi"][near[-1]])
        for start in range(int(rings["ringstart"][near[0]]), stop, _CHUNK):
            theta, phi = source.angles(slice(start, min(start + _CHUNK, stop)))
            inside = np.flatnonzero(wedge.pixels_at(theta, phi))
            parts.append((start + inside, theta[inside], phi[inside]))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _turned(
    stokes: np.ndarray, source: Rotated, theta: np.ndarray, phi: np.ndarray
) -> np.ndarray:
    """Return Q and U along the target's meridians, in place of the source's."""
    pole = unit_vectors(
        *rotate_angles(np.zeros(()), np.zeros(()), source.source, source.target)
    )
    south, east = (
        unit_vectors(theta + np.pi / 2, phi),
        unit_vectors(0 * theta + np.pi / 2, phi + np.pi / 2),
    )
    both = (stokes[0] + 1j * stokes[1]) * np.exp(
        2j * np.arctan2(pole @ east, pole @ south)
    )
    return np.array([both.real, both.imag])


def _resampled(
    maps: np.ndarray, source: Pixelisation, wedge: Wedge, lmax: int, threads: int
) -> np.ndarray:
    """Spread the pixels, as points, over the wedge's own with a non-uniform FFT.

    A harmonic is a sum of waves in θ and φ that are no finer than its ℓ. So up to lmax
    the result has the a_ℓm that a quadrature of the source's pixels would give.
    """
    index, theta, phi = _on_wedge(source, wedge)
    values, places = maps[:, index].astype(float), wedge.places(theta, phi)
    if isinstance(source, Rotated) and len(maps) > 1:
        values[-2:] = _turned(values[-2:], source, theta, phi)
    values *= np.broadcast_to(source.areas(), source.n_pix)[index] / np.sin(theta)
    for place, taper in zip(places, wedge.tapers(), strict=True):
        values *= np.interp(place - 0.5, range(taper.size), taper)
    turns = (np.column_stack(places) - 0.5) / wedge.shape
    grids = np.empty((len(maps), *wedge.shape))
    for points, grid in zip(values, grids, strict=True):
        waves = ducc0.nufft.nu2u(
            points=points.astype(complex),
            coord=2 * np.pi * turns,
            forward=True,
            epsilon=1e-9,
            nthreads=threads,
            out=np.empty(wedge.shape, complex),
            fft_order=True,
        )
        grid[:] = fft.ifft2(waves, overwrite_x=True).real / np.prod(wedge.steps)
    alm = wedge.quadrature(grids.reshape(len(maps), -1), lmax, threads)
    return wedge.synthesise(alm, lmax, threads)


def carried(
    given: np.ndarray, source: Pixelisation, wedge: Wedge, lmax: int, threads: int = 1
) -> np.ndarray:
    """Return a user's Stokes maps in a wedge's patch, with NaN where they have none."""
    maps, seen = source.to_rings(np.ma.getdata(given)), source.extent()
    if (bad := bad_pixels(given)) is not None:
        seen = source.to_rings(~bad)
    theta, phi = map(wedge.from_rings, wedge.angles())
    if _same_grid(source, wedge):
        found = maps[:, source.pixels_at(theta, phi)].astype(float)
    elif isinstance(source.unrotated, Harmonic):
        alm = source.analyse(maps, source.safe_lmax, 0, threads)
        found = wedge.from_rings(wedge.sample(alm, source.safe_lmax, threads))
    else:
        if seen is not None and seen.any():
            maps = np.array(list(map(source.filler(seen), maps)))
        reach = min(int(_BEYOND * lmax), source.usual_lmax, wedge.safe_lmax)
        found = wedge.from_rings(_resampled(maps, source, wedge, reach, threads))
    if seen is not None:
        found[:, ~seen[source.pixels_at(theta, phi)]] = np.nan
    return found
