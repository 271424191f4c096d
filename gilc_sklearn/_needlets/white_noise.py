"""The spectra of white noise in a frame's channels."""

import numpy as np
from numpy.typing import ArrayLike

from .._checks import float_array
from .._instrument.instrument import depths_of
from .._sphere.windows import ARCMIN
from .frame import Frame


def depth_spectra(frame: Frame, depths: ArrayLike | None = None) -> np.ndarray | None:
    """Return the flat spectra of white noise; by default the instrument's, if any."""
    if depths is not None:
        given = float_array("The noise depths", depths)
        if given.shape not in ((), (frame.n_channels,)) or (given <= 0).any():
            raise ValueError(
                f"The noise depths must be {frame.n_channels} positive numbers, not "
                f"an array of shape {given.shape} with a minimum of {given.min():g}. "
                "For maps or spectra, use a model from gilc_sklearn.noise."
            )
        found = [given * (1 if field == "T" else np.sqrt(2)) for field in frame.fields]
    elif frame.instrument is not None:
        found = [depths_of(frame.instrument, field) for field in frame.fields]
    else:
        return None
    if any(depth is None for depth in found):
        return None
    level = (np.reshape(found, (len(found), -1, 1)) * ARCMIN) ** 2
    return level * np.ones((frame.n_channels, frame.lmax + 1))
