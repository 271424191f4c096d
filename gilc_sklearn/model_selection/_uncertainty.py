"""Error maps, from fitting again on resampled skies."""

import warnings

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from sklearn.pipeline import Pipeline, make_pipeline

from .._checks import check_flag, check_integer
from .._estimators.base import preserved_name
from .._estimators.fitted import Fitted
from .._estimators.scores import each_error
from .._needlets.synthesis import write_maps
from .._skies import SkiesLike
from .._typing import RandomState
from ._resampling import ResampledSkies, seeds_from


def _sum_of_squares(
    fitted: Fitted, skies: ResampledSkies, truth: tuple[str, ...]
) -> np.ndarray:
    """Return (output, Stokes, pixel), with the product of the last two Stokes after."""
    total = np.zeros(())
    for sky, wanted in zip(skies, skies.component(*truth), strict=True):
        weights, coefficients = fitted.refit(sky)
        frame, workers = weights.frame, fitted.workers
        (alms,) = each_error(weights, coefficients, wanted, workers)
        error = np.empty((alms.shape[1], len(frame.fields), frame.pixels.n_given))
        shown = frame.mask.shown(len(error), weights.needed)
        write_maps(frame, alms, error, shown, workers)
        product = error[:, -2:].prod(axis=1, keepdims=True)
        total = total + (
            error**2 if frame.fields == "T" else np.hstack([error**2, product])
        )
    return total


def uncertainty(
    pipeline: Pipeline,
    X: SkiesLike,
    n_draws: int = 20,
    random_state: RandomState = None,
    n_jobs: int | None = None,
    *,
    return_qu: bool = False,
) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
    """Return the rms error of a pipeline's output, in the output's shape and units.

    The pipeline is fitted again on `ResampledSkies`, so the error holds the noise and
    the chance correlations. It leaves out foregrounds that the data cannot tell from
    the CMB or the noise, and any error in the beams, the bandpasses or the noise model.

    Parameters
    ----------
    pipeline : Pipeline
        From `make_gilc` or `make_ilc`, and fitted on X. It is not changed.
    X : array-like or Sky
        One sky.
    n_draws : int, default=20
        Each pixel's value scatters by 1/√(2·n_draws).
    random_state : int, Generator or RandomState, optional
    n_jobs : int, optional
        Draws at a time, on joblib's backend. Memory grows with this alone.
    return_qu : bool, default=False
        With polarisation, also return the covariance of the errors of Q and U.

    Examples
    --------
    >>> from gilc_sklearn import Instrument, make_gilc
    >>> from gilc_sklearn.datasets import make_sky
    >>> from gilc_sklearn.model_selection import uncertainty
    >>> wmap = Instrument.preset("wmap")
    >>> maps = make_sky(wmap, nside=16, random_state=0).total
    >>> uncertainty(make_gilc(wmap).fit(maps), maps, n_draws=3).shape
    (5, 3072)
    """
    fitted, n_draws = Fitted(pipeline), check_integer("n_draws", n_draws, 1)
    weights = fitted.weights
    frame = weights.frame
    if check_flag("return_qu", return_qu) and frame.fields == "T":
        raise ValueError("return_qu needs polarisation: fit with fields='TEB' or 'EB'.")
    ours = make_pipeline(*fitted.ours)
    seeds = seeds_from(random_state, n_draws)
    skies = ResampledSkies(ours, fitted.entering(X), seeds, faint_modes=True)
    truth = {"foregrounds": ("foregrounds",), "cmb": ("cmb",)}.get(
        preserved_name(fitted.last), ()
    )
    shares = np.array_split(np.arange(n_draws), min(effective_n_jobs(n_jobs), n_draws))
    with warnings.catch_warnings():  # threads may leave the filters of their own behind
        sums = Parallel(n_jobs)(
            delayed(_sum_of_squares)(fitted, skies[share], truth) for share in shares
        )
    means, outputs = (
        np.sum(sums, axis=0) / n_draws,
        0 if weights.one_map else slice(None),
    )
    stokes = 0 if frame.fields == "T" else slice(-1)
    rms = frame.as_output(np.sqrt(means[:, stokes][outputs]))
    return (rms, frame.as_output(means[outputs, -1])) if return_qu else rms
