"""The resolution of an output."""

import numpy as np
from sklearn.pipeline import Pipeline

from .._checks import check_integer
from .._estimators.base import WeightingStep, state_of
from .._estimators.pipeline import find_step
from .._estimators.subspace_rank import SignalSubspaceRank
from .._pixels import Healpix
from .._sphere.windows import ARCMIN, FWHM_PER_SIGMA
from .._weights.weights import Weights


def band_beams(weights: Weights) -> np.ndarray:
    """Return each band's part of the output's b_ℓ, as (field, output, band, ℓ)."""
    beams, bands = weights.frame.beams, weights.frame.bands
    working = beams.working * beams.working_spin[:, None, None]
    if weights.one_map:
        active = np.isin(range(len(bands)), bands.active)
        return working[:, :, None] * active[:, None] * bands.windows**2
    return (
        (working * beams.to_output())[:, :, None]
        * bands.used.T[..., None]
        * bands.windows**2
    )


def as_public(weights: Weights, values: np.ndarray) -> np.ndarray:
    """Take (field, output, ...) to the leading axes of the output's maps."""
    values = values[0] if weights.frame.fields == "T" else values.swapaxes(0, 1)
    return values[0] if weights.one_map else values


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
    return as_public(weights, band_beams(weights).sum(axis=2))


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
    pixels = Healpix.like(weights.frame.pixels, check_integer("nside", nside, 1))
    kept = pixels.from_rings(subspace.ranks_at(*pixels.angles())) > 0
    peaks = band_beams(weights) @ (2 * np.arange(weights.frame.lmax + 1) + 1) @ kept
    sigma = np.sqrt(2 / np.where(peaks > 0, peaks, np.nan))
    return as_public(weights, sigma * FWHM_PER_SIGMA / ARCMIN)
