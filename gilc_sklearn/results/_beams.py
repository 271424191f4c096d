"""The resolution of an output, and how far a mask's edge reaches into it."""

import numpy as np
from sklearn.pipeline import Pipeline

from .. import _tuning as tuning
from .._checks import check_integer
from .._estimators.base import WeightingStep, state_of
from .._estimators.pipeline import find_step
from .._estimators.subspace_rank import SignalSubspaceRank
from .._masks.apodising import distances_inside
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
    # A Gaussian that is cut off at lmax, as the output is, and as high at ℓ = 0.
    trials = np.geomspace(1e-3, 30, 2000) / frame.lmax
    ell = np.arange(frame.lmax + 1)
    known = [np.exp(-0.5 * ell * (ell + 1) * s**2) @ (2 * ell + 1) for s in trials]
    peaks /= np.maximum(weights.beam().max(axis=-1, keepdims=True), 1e-30)
    sigmas = np.interp(-peaks, np.negative(known), trials)
    widths = np.where(peaks > 0, sigmas, np.nan) * FWHM_PER_SIGMA / ARCMIN
    return pixels.shaped(
        pixels.from_rings(weights.public(widths)), frame.labels.coordinates
    )


def confidence_mask(pipeline: Pipeline) -> np.ndarray:
    """Return 1 where each output and its error map can be trusted, and 0 elsewhere.

    It leaves out masked pixels, filled holes, and a rim of two beams around both. There
    the output lacks the light that its beam would have brought in from behind the mask.
    It has the output's pixels, and one map for each channel or for the one component.
    """
    weights = state_of(find_step(pipeline, WeightingStep))
    frame, beams = weights.frame, weights.beam()[0]
    valid, kept = frame.mask.valid(len(beams), weights.needed), []
    # The band limit blurs as a beam does. A Gaussian beam has Σ(2ℓ+1)b_ℓ = 2/σ².
    modes = beams @ (2 * np.arange(frame.lmax + 1) + 1) / beams.max(axis=1).clip(1e-30)
    rims = tuning.RIM * FWHM_PER_SIGMA * np.sqrt(2 / modes.clip(1))
    for index, (seen, rim) in enumerate(zip(valid, rims, strict=True)):
        if not index or not np.array_equal(seen, valid[index - 1]):
            distances = distances_inside(frame.pixels, seen, 1.01 * rims.max())
        kept.append(frame.pixels.from_rings(seen & (distances >= min(rim, 3))))
    masks = np.array(kept, np.float32)
    return frame.as_output(masks[0] if weights.one_map else masks)
