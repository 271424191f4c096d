"""Masks around the sources of a catalogue."""

import os

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_choice, check_integer, check_number, float_array, is_number
from .._instrument.instrument import Instrument, check_instrument
from .._limits import check_memory
from .._pixels import Healpix, Pixelisation
from .._skies.maps import coordinates_of, take
from .._sphere.windows import ARCMIN, fwhm_of
from .._typing import StrPath
from .positions import read_positions


def _angles(positions: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    degrees = float_array("The sources' positions", positions)
    if degrees.ndim != 2 or degrees.shape[1] != 2 or (np.abs(degrees[:, 1]) > 90).any():
        raise ValueError(
            "Give each source a row with its longitude and latitude, in degrees."
        )
    return np.radians(90 - degrees[:, 1]), np.radians(degrees[:, 0] % 360)


def _outside_discs(
    pixels: Pixelisation, theta: np.ndarray, phi: np.ndarray, radius: float
) -> np.ndarray:
    kept, rings = np.ones(pixels.n_pix, bool), pixels.rings()
    kept[pixels.pixels_at(theta, phi)] = False  # a source smaller than its pixel
    order = np.argsort(theta)
    theta, phi = theta[order], phi[order]
    for colatitude, length, phi0, start in zip(
        rings["theta"],
        rings["nphi"].tolist(),
        rings["phi0"],
        rings["ringstart"].tolist(),
        strict=True,
    ):
        near = slice(
            *np.searchsorted(theta, [colatitude - radius, colatitude + radius])
        )
        if near.start == near.stop:
            continue
        # The half-width of each disc on this ring, by the spherical law of cosines.
        across = np.maximum(np.sin(theta[near]) * np.sin(colatitude), 1e-300)
        cosine = (np.cos(radius) - np.cos(theta[near]) * np.cos(colatitude)) / across
        half = np.arccos(np.clip(cosine, -1, 1))
        east = (phi[near] - phi0 + half) % (2 * np.pi) - half  # on or just west of it
        low, high = (east + np.array([-half, half])) * length / pixels.sector.turn
        if pixels.sector.fold > 1:  # the ring is a part of the circle
            low, high = low.clip(0, length), high.clip(-1, length - 1)
        first = np.ceil(low).astype(int)
        counts = (np.floor(high).astype(int) + 1 - first).clip(0)
        steps = np.arange(counts.sum()) + np.repeat(
            first - counts.cumsum() + counts, counts
        )
        kept[start + steps % length] = False
    return kept


def source_mask(
    catalogue: StrPath | ArrayLike,
    instrument: Instrument,
    pixels: int | np.ndarray,
    *,
    radius: float = 2,
    coordinates: str | None = None,
) -> np.ndarray:
    """Return a mask for each channel, with a hole of its own size at each source.

    Parameters
    ----------
    catalogue : path or array-like of shape (n_sources, 2)
        A FITS, VOTable, CSV or VizieR table with columns such as GLON and GLAT or RA
        and DEC, in any unit and frame that it states. Or longitudes and latitudes in
        degrees and in the maps' coordinates.
    instrument : Instrument
    pixels : int or array
        An nside, for RING masks, or a map whose pixels they are to have.
    radius : float, default=2
        In units of each channel's FWHM.
    coordinates : {"G", "C", "E", "B"}, optional
        The maps'. The default is what `pixels` states, and otherwise Galactic.

    Returns
    -------
    ndarray of bool, with a first axis of channels
        For the ``mask`` or the ``holes`` of `NeedletTransform`.

    Examples
    --------
    >>> from gilc_sklearn import Instrument, source_mask
    >>> mask = source_mask([[30, 60]], Instrument([23, 94], [300, 60]), 64)
    >>> mask.shape, round(float(mask[0].mean()), 3)
    ((2, 49152), 0.992)
    """
    if is_number(pixels):
        target: Pixelisation = Healpix(check_integer("nside", pixels, 1))
    else:
        target = take(pixels, "pixels").pixels
    system = check_choice(
        "coordinates", coordinates or coordinates_of(pixels) or "G", "GCEB"
    )
    if isinstance(catalogue, str | os.PathLike):
        catalogue = read_positions(catalogue, system)
    theta, phi = _angles(catalogue)
    scale = check_number("radius", radius, positive=True) * ARCMIN
    widths = list(map(fwhm_of, check_instrument(instrument).beams))
    check_memory(
        2 * (len(widths) + 1) * target.n_pix,
        f"A mask for each channel at {target}",
        "Use larger pixels.",
    )
    masks = {
        w: _outside_discs(target, theta, phi, min(scale * w, np.pi))
        for w in set(widths)
    }
    return target.shaped(
        target.from_rings(np.array([masks[w] for w in widths])), system
    )
