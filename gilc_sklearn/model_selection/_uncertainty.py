"""Error maps, from fitting again on resampled skies."""

import itertools
import warnings
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from sklearn.pipeline import Pipeline, make_pipeline

from .._checks import check_flag, check_integer
from .._estimators.base import preserved_name
from .._estimators.coefficients import Coefficients
from .._estimators.fitted import Fitted
from .._estimators.scores import each_truth
from .._needlets.synthesis import write_maps
from .._parallel import progress
from .._skies import STOKES, SkiesLike
from .._typing import RandomState
from .._weights.weights import Weights
from ._hidden import hidden_variances
from ._own_foregrounds import foreground_settings
from ._resampling import ResampledSkies, foregrounds_of, seeds_from


@dataclass(frozen=True, eq=False, repr=False)
class ErrorMaps:
    """The result of `error_maps`. Each map has the output's pixels and units.

    Attributes
    ----------
    rms : ndarray
        The whole error, in the shape of the output.
    parts : dict of ndarray
        The rms of three parts, whose squares add up to that of the whole. ``"noise"``
        is the instrument's, and averages down over pixels. ``"chance"`` is the CMB's
        chance correlation with the foregrounds, with the faint modes that are lost. It
        follows the foregrounds, and averages down only over whole windows.
        ``"hidden"`` is foreground that the data cannot tell from the CMB, and does not
        average down. It is estimated only for the adaptive method.
    covariances : dict of ndarray
        Between the errors of the Stokes maps, with no Stokes axis: ``"II"``, ``"IQ"``,
        ``"IU"``, ``"QQ"``, ``"QU"`` and ``"UU"``, as far as they were fitted.
    """

    rms: np.ndarray
    parts: dict[str, np.ndarray]
    covariances: dict[str, np.ndarray]


def _pairs(n_stokes: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(n_stokes), 2))


def _as_maps(fitted: Fitted, weights: Weights, alms: np.ndarray) -> np.ndarray:
    frame = weights.frame
    maps = np.empty((alms.shape[1], len(frame.fields), frame.pixels.n_given))
    shown = frame.mask.shown(len(maps), weights.needed)
    write_maps(frame, alms, maps, shown, fitted.workers)
    return maps


def _sums(
    fitted: Fitted, skies: ResampledSkies, with_noise: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Sum the products of the Stokes errors, and the squares of their noise."""
    name, workers, truth = preserved_name(fitted.last), fitted.workers, None
    wanted = skies.component(*[name] * (name in ("foregrounds", "cmb")))
    products = squares = np.zeros(())
    for index in progress(range(len(skies)), "Drawing errors", fitted.last.verbose):
        weights, sky = fitted.refit(skies[index])
        frame = weights.frame
        # Only the CMB changes from draw to draw, unless the fit reshapes the maps.
        if truth is None or name == "cmb" or frame.is_fitted_to_maps:
            (truth,) = each_truth(weights, sky, wanted[index], workers)
        error = _as_maps(fitted, weights, fitted.output(sky, weights) - truth)
        first, second = zip(*_pairs(len(frame.fields)), strict=True)
        products = products + error[:, first] * error[:, second]
        if with_noise:
            noise = Coefficients.checked(
                frame, skies.component("noise")[index], workers
            )
            passed = _as_maps(fitted, weights, fitted.output(noise, weights))
            squares = squares + passed**2
    return products, squares


def _errors(
    pipeline: Pipeline,
    X: SkiesLike,
    n_draws: int,
    random_state: RandomState,
    n_jobs: int | None,
    in_parts: bool,
) -> ErrorMaps:
    fitted, n_draws = Fitted(pipeline), check_integer("n_draws", n_draws, 1)
    frame, settings = fitted.frame, foreground_settings(fitted)
    seeds, ours = seeds_from(random_state, n_draws), make_pipeline(*fitted.ours)
    skies = ResampledSkies(ours, fitted.entering(X), seeds, faint_modes=True)
    shares = np.array_split(np.arange(n_draws), min(effective_n_jobs(n_jobs), n_draws))
    with_noise = in_parts or settings.borrow or settings.prior
    with warnings.catch_warnings():  # threads may leave the filters of their own behind
        sums = Parallel(n_jobs)(
            delayed(_sums)(fitted, skies[share], with_noise) for share in shares
        )
    products, noise = (np.sum(each, 0) / n_draws for each in zip(*sums, strict=True))
    stokes, pairs = STOKES[frame.fields], _pairs(len(frame.fields))
    diagonal = [index for index, (a, b) in enumerate(pairs) if a == b]
    noise = np.minimum(noise, products[:, diagonal])
    parts = {"noise": noise, "chance": products[:, diagonal] - noise}
    parts["hidden"] = hidden_variances(fitted, foregrounds_of(skies), parts["chance"])
    products[:, diagonal] += parts["hidden"]
    outputs = 0 if fitted.weights.one_map else slice(None)

    def rms(variances: np.ndarray) -> np.ndarray:
        shaped = variances[:, 0] if frame.fields == "T" else variances
        return frame.as_output(np.sqrt(shaped[outputs]))

    return ErrorMaps(
        rms(products[:, diagonal]),
        {name: rms(variances) for name, variances in parts.items() if in_parts},
        {
            stokes[a] + stokes[b]: frame.as_output(products[outputs, index])
            for index, (a, b) in enumerate(pairs)
        },
    )


def error_maps(
    pipeline: Pipeline,
    X: SkiesLike,
    n_draws: int = 20,
    random_state: RandomState = None,
    n_jobs: int | None = None,
) -> ErrorMaps:
    """Return the error of `uncertainty` in its parts, and between I, Q and U.

    The arguments are those of `uncertainty`.

    Examples
    --------
    >>> from gilc_sklearn import Instrument, make_gilc
    >>> from gilc_sklearn.datasets import make_sky
    >>> from gilc_sklearn.model_selection import error_maps
    >>> wmap = Instrument.preset("wmap")
    >>> maps = make_sky(wmap, nside=16, random_state=0).total
    >>> list(error_maps(make_gilc(wmap).fit(maps), maps, n_draws=2).parts)
    ['noise', 'chance', 'hidden']
    """
    return _errors(pipeline, X, n_draws, random_state, n_jobs, True)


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
    the chance correlations. For the adaptive method it adds an estimate of foregrounds
    that the data cannot tell from the CMB. It leaves out any error in the beams, the
    bandpasses or the noise model, and holds within `results.confidence_mask`.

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
    if check_flag("return_qu", return_qu) and Fitted(pipeline).frame.fields == "T":
        raise ValueError("return_qu needs polarisation: fit with fields='TEB' or 'EB'.")
    found = _errors(pipeline, X, n_draws, random_state, n_jobs, False)
    return (found.rms, found.covariances["QU"]) if return_qu else found.rms
