"""The resolution of an output."""

import numpy as np
from sklearn.pipeline import Pipeline

from .._checks import check_integer
from .._estimators.base import WeightingStep, state_of
from .._estimators.pipeline import find_step
from .._estimators.subspace_rank import SignalSubspaceRank
from .._pixels import Healpix
from .._sphere.windows import ARCMIN, FWHM_PER_SIGMA


def output_beam(pipeline: Pipeline) -> np.ndarray:
    """Return the b_ℓ of a fitted pipeline's output, with ℓ in place of the pixel axis.

    It is zero in the bands that a channel does not resolve. It holds neither the pixel
    window nor the loss of faint modes, for which see `local_resolution`.

    Examples
    --------
    >>> from gilc_sklearn import Instrument, make_gilc
    >>> from gilc_sklearn.datasets import make_sky
    >>> from gilc_sklearn.results import output_beam
    >>> wmap = Instrument.preset("wmap")
    >>> output_beam(make_gilc(wmap).fit(make_sky(wmap, 16, random_state=0).total)).shape
    (5, 33)
    """
    weights = state_of(find_step(pipeline, WeightingStep))
    return weights.public(weights.beam())


def local_resolution(pipeline: Pipeline, nside: int = 64) -> np.ndarray:
    """Return HEALPix maps of the foregrounds' FWHM in arcminutes.

    A band in which no mode is kept at some place is missing from the output there. The
    width is that of a Gaussian with the same peak as the beam of the remaining bands.
    It is NaN where masked, and where no band is kept.

    Parameters
    ----------
    pipeline : Pipeline
        From `make_gilc`, and fitted.
    nside : int, default=64
        The maps have the ordering of the input, and the leading axes of the output.
    """
    subspace = state_of(find_step(pipeline, SignalSubspaceRank))
    weights = state_of(find_step(pipeline, WeightingStep))
    frame = weights.frame
    pixels = Healpix.like(frame.pixels, check_integer("nside", nside, 1))
    kept = subspace.ranks_at(*pixels.angles()) > 0
    peaks = weights.band_beams() @ (2 * np.arange(frame.lmax + 1) + 1) @ kept
    if frame.mask.footprints:
        shown = np.array(frame.mask.shown(peaks.shape[1], weights.needed))
        peaks *= shown[:, frame.pixels.pixels_at(*pixels.angles())]
    # A Gaussian beam has Σ(2ℓ+1)b_ℓ = 2/σ².
    widths = np.sqrt(2 / np.where(peaks > 0, peaks, np.nan)) * FWHM_PER_SIGMA / ARCMIN
    return pixels.shaped(
        pixels.from_rings(weights.public(widths)), frame.labels.coordinates
    )
