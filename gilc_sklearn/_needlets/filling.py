"""Linear ways to prepare a map for its analysis: filling a mask, removing a dipole."""

import numpy as np

from .._pixels import Pixelisation

_PURIFYING_STEPS = 12
_CHUNK = 2**20  # pixels


class Filler:
    """Continues maps behind a mask.

    Zeros would leave an edge, which spreads over every needlet band.
    """

    def __init__(self, pixels: Pixelisation, observed: np.ndarray) -> None:
        self.observed, self._pixels = observed, pixels
        self._diffuse = pixels.filler(observed)

    def fill(self, maps: np.ndarray, lmax: int, threads: int) -> np.ndarray:
        """Return a filled copy of I, (Q, U) or (I, Q, U)."""
        maps = np.array([self._diffuse(stokes) for stokes in maps])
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


def without_dipole(
    values: np.ndarray, pixels: Pixelisation, observed: np.ndarray | None
) -> np.ndarray:
    """Subtract the monopole and dipole that best fit the observed pixels."""
    chunks = [slice(start, start + _CHUNK) for start in range(0, values.size, _CHUNK)]
    areas = np.broadcast_to(pixels.areas(), values.shape)

    def design(chunk: slice) -> np.ndarray:
        theta, phi = pixels.angles(chunk)
        across = np.sin(theta)
        axes = across * np.cos(phi), across * np.sin(phi), np.cos(theta)
        return np.column_stack([np.ones(theta.size), *axes])

    normal, projection = np.zeros((4, 4)), np.zeros(4)
    for chunk in chunks:
        seen = slice(None) if observed is None else observed[chunk]
        columns = design(chunk)[seen]
        weighted = columns.T * areas[chunk][seen]
        normal += weighted @ columns
        projection += weighted @ values[chunk][seen]
    fit = np.linalg.lstsq(normal, projection)[0]
    return np.concatenate([values[chunk] - design(chunk) @ fit for chunk in chunks])
