"""The foregrounds that stand in for the true ones in resampled skies."""

from dataclasses import replace

import numpy as np

from .. import _tuning as tuning
from .._covariance.covariance import Covariance
from .._estimators.base import fitted_parameters, state_of
from .._estimators.fitted import Fitted, quietly
from .._estimators.local_covariance import LocalCovarianceEstimator
from .._estimators.subspace_rank import SignalSubspaceRank, rank_settings
from .._needlets.beams import BEAM_FLOOR
from .._needlets.frame import Frame
from .._parallel import Workers
from .._skies import SkiesLike
from .._sphere import harmonics
from .._weights.plan import Settings
from .._weights.subspace import find_subspace
from .._weights.weights import Weights, foreground_weights


def foreground_settings(fitted: Fitted) -> Settings:
    """Return those of the fit, or for a pipeline of one component, GNILC's like it."""
    if not fitted.weights.one_map:
        return rank_settings(fitted_parameters(fitted.step(SignalSubspaceRank)))
    given = fitted_parameters(fitted.last)
    return Settings("aic", "cmb", *(given[k] for k in ("noise", "borrow", "prior")))  # type: ignore[arg-type]


def _at_signal_power(
    covariance: Covariance, settings: Settings, workers: Workers
) -> Weights:
    found = find_subspace(covariance, settings, workers)
    modes = {
        band: replace(each, signal_share=np.sqrt(each.signal_share))
        for band, each in found.modes.items()
    }
    return foreground_weights(replace(found, modes=modes), wiener=True)


def _filter(fitted: Fitted, faint: bool) -> Weights:
    settings, workers = foreground_settings(fitted), fitted.workers
    covariance = state_of(fitted.step(LocalCovarianceEstimator))
    if faint:
        settings = replace(
            settings, threshold=tuning.FAINT, method="projected", n_modes=None
        )
        return _at_signal_power(covariance, settings, workers)
    # With unit gains, since modes that were shrunk would be too easy to find again.
    subspace = (
        find_subspace(covariance, settings, workers)
        if fitted.weights.one_map
        else state_of(fitted.step(SignalSubspaceRank))
    )
    return foreground_weights(subspace, wiener=False)


def own_foregrounds(fitted: Fitted, X: SkiesLike, faint: bool) -> np.ndarray:
    """Return their a_ℓm, at each channel's own beam."""
    sky = fitted.one_sky(X)
    with quietly():
        weights = _filter(fitted, faint)
    return at_own_beams(fitted.frame, fitted.output(sky, weights))


def at_own_beams(frame: Frame, alms: np.ndarray) -> np.ndarray:
    forth = frame.beams.own_to_output()
    usable = (forth > 0) & (frame.beams.working > BEAM_FLOOR)
    back = np.divide(1, forth, out=np.zeros_like(forth), where=usable)
    return harmonics.filtered(alms, frame.lmax, back)
