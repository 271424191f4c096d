"""The noise that a filtered channel takes from those that give it its lost modes."""

from dataclasses import replace

import numpy as np

from .._needlets.frame import Frame
from ._expected import Request, Seen, band_matrix


def _carried(frame: Frame, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return that noise's spectra with its sources, and with itself: (field, n, n, ℓ).

    The prediction is K·x, and it enters each mode times a: `filled` in a mode that was
    cut, and `filled − passed` in the others. Of two cuts, the wider holds the narrower.
    """
    filtering, completion = frame.beams.filtering, frame.completion
    if filtering is None or completion is None:
        return None
    mixing = completion.responses() * ~filtering.keepers[:, None, None]
    passed, lost = filtering.relative(filtering.passed), filtering.lost()
    least = filtering.relative(filtering.filled) - passed
    mean = least + passed * lost
    both = np.minimum(lost, lost[:, None]) - lost * lost[:, None]
    squares = mean * mean[:, None] + both * passed * passed[:, None]
    with_sources = mixing * spectra[:, None]
    with_itself = np.einsum("fcsl,fdsl->fcdl", with_sources, mixing) * squares
    return with_sources * mean[:, None], with_itself


def with_restored_modes(request: Request, seen: Seen) -> Seen:
    """Add it to the noise of the maps as they are given."""
    frame, matrices = request.frame, {}
    if (carried := _carried(frame, seen.spectra)) is None:
        return seen
    for band, local in seen.matrices.items():
        own, with_sources, with_itself = (
            band_matrix(frame, request.splitter, spectra, band)[:, None, None]
            for spectra in (seen.spectra, *carried)
        )
        # What follows a source's noise in the band also follows it over the sky.
        slopes = with_sources / np.diagonal(own, axis1=-2, axis2=-1)[..., None, :]
        mixing = np.eye(own.shape[-1]) + slopes
        matrices[band] = (
            mixing @ local @ mixing.mT + with_itself - slopes @ with_sources.mT
        )
    return replace(seen, matrices=matrices)
