"""Tapering a mask's edge."""

import numpy as np
from scipy.spatial import KDTree

from .._pixels import Pixelisation
from .._pixels.wcs import unit_vectors


def _beside(pixels: Pixelisation, kept: np.ndarray) -> np.ndarray:
    """Return the masked pixels that touch a kept one."""
    theta, phi = (angle[kept] for angle in pixels.angles())
    step = np.pi / pixels.rings()["theta"].size
    near = np.zeros(pixels.n_pix, bool)
    for turn in np.arange(8) * np.pi / 4:
        north, east = 1.5 * step * np.cos(turn), 1.5 * step * np.sin(turn)
        moved = (theta + north).clip(0, np.pi)
        around = (phi + east / np.maximum(np.sin(theta), step)) % (2 * np.pi)
        near[pixels.pixels_at(moved, around)] = True
    return near & ~kept


def distances_inside(pixels: Pixelisation, kept: np.ndarray, most: float) -> np.ndarray:
    """Return each pixel's angle from the nearest masked one, up to `most` radians."""
    distances, edge = most * kept, _beside(pixels, kept)
    if edge.any():
        theta, phi = pixels.angles()
        masked, places = (unit_vectors(theta[k], phi[k]).T for k in (edge, kept))
        longest = 2 * np.sin(min(most, np.pi) / 2)
        chords = KDTree(masked).query(places, distance_upper_bound=longest)[0]
        distances[kept] = 2 * np.arcsin(np.minimum(chords, longest) / 2)
    return distances


def apodised(pixels: Pixelisation, weights: np.ndarray, width: float) -> np.ndarray:
    """Taper weights over `width` radians from their zeros, as NaMaster's "C1" does."""
    if not width:
        return weights
    x = np.sin(distances_inside(pixels, weights > 0, width) / 2) / np.sin(width / 2)
    return weights * (x - np.sinc(2 * x) * x)
