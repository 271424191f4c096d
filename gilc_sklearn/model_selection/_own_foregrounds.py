"""The foregrounds that stand in for the true ones in resampled skies."""

import warnings
from dataclasses import replace

import numpy as np
from sklearn.pipeline import Pipeline

from .._checks import GILCWarning
from .._covariance.covariance import Covariance
from .._estimators.base import WeightingStep, fitted_parameters, state_of, workers_of
from .._estimators.local_covariance import LocalCovarianceEstimator
from .._estimators.needlet_transform import NeedletTransform
from .._estimators.pipeline import find_step
from .._estimators.subspace_rank import SignalSubspaceRank, mode_settings
from .._needlets.beams import BEAM_FLOOR
from .._parallel import Workers
from .._skies import SkiesLike
from .._sphere import harmonics
from .._weights.settings import ModeSettings
from .._weights.subspace import find_subspace
from .._weights.weights import Weights, foreground_weights

_FAINT = 1.2  # times the noise; lower, and chance modes make the sky too hard
# The adaptive method fits nearly one set of laws to the whole sky, so its own output is
# too easy for it. The published method's lets them vary, but holds chance correlations,
# which take over as the plane is cut. The share was chosen on `make_sky`.
_PUBLISHED_SHARE, _FULL_CUT = 0.7, 0.2


def foreground_settings(pipeline: Pipeline) -> ModeSettings:
    """Return those of the fit, or for a pipeline of one component, GNILC's like it."""
    last = find_step(pipeline, WeightingStep)
    if state_of(last).one_map:
        given = {k: fitted_parameters(last)[k] for k in ("noise", "borrow", "prior")}
    else:
        given = fitted_parameters(find_step(pipeline, SignalSubspaceRank))
    return mode_settings(SignalSubspaceRank().set_params(**given))


def _at_signal_power(
    covariance: Covariance, settings: ModeSettings, workers: Workers
) -> Weights:
    found = find_subspace(covariance, _FAINT, settings, workers)
    modes = {
        band: replace(each, signal_share=np.sqrt(each.signal_share))
        for band, each in found.modes.items()
    }
    return foreground_weights(replace(found, modes=modes), wiener=True)


def _filters(pipeline: Pipeline, faint: bool) -> list[tuple[float, Weights]]:
    """Return weights, each with its share of the result."""
    last, settings = find_step(pipeline, WeightingStep), foreground_settings(pipeline)
    workers = workers_of(last)
    if not faint and not state_of(last).one_map:
        # With unit gains, since modes that were shrunk would be too easy to find again.
        subspace = state_of(find_step(pipeline, SignalSubspaceRank))
        return [(1, foreground_weights(subspace, wiener=False))]
    covariance = state_of(find_step(pipeline, LocalCovarianceEstimator))
    if not faint:
        subspace = find_subspace(covariance, "aic", settings, workers)
        return [(1, foreground_weights(subspace, wiener=False))]
    settings = replace(settings, method="projected", n_modes=None)
    own = _at_signal_power(covariance, settings, workers)
    cut = (1 - covariance.frame.mask.least_fraction) / _FULL_CUT
    if cut >= 1 or not (settings.borrow or settings.prior):
        return [(1, own)]
    published = _at_signal_power(
        replace(covariance, narrow=None),
        replace(settings, borrow=False, prior=False),
        workers,
    )
    share = _PUBLISHED_SHARE * (1 - cut)
    return [(1 - share, own), (share, published)]


def own_foregrounds(pipeline: Pipeline, X: SkiesLike, faint: bool) -> np.ndarray:
    """Return their a_ℓm, at each channel's own beam."""
    needlets = find_step(pipeline, NeedletTransform)
    coefficients, workers = needlets.transform(X), workers_of(needlets)
    if coefficients.n_skies != 1:
        raise ValueError("X must be the one sky that the pipeline was fitted on.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GILCWarning)  # the real fit has given them
        filters = _filters(pipeline, faint)
    sky, frame = next(coefficients.each(workers)), coefficients.frame
    alms = np.sum([share * w.apply(sky, workers) for share, w in filters], axis=0)
    forth = frame.beams.own_to_output()
    usable = (forth > 0) & (frame.beams.working > BEAM_FLOOR)
    back = np.divide(1, forth, out=np.zeros_like(forth), where=usable)
    return harmonics.filtered(alms, frame.lmax, back)
