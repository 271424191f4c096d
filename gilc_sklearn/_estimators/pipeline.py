"""The usual pipeline, and access to the steps of any such pipeline."""

import warnings
from typing import Self, TypeVar

import numpy as np
from joblib import Memory
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from .._checks import GILCWarning, check_flag, suggestion
from .._instrument.instrument import Instrument
from .._instrument.mixing import Component
from .._needlets.frame import Frame
from .._skies import SkiesLike
from .._skies.view import unmasked
from .._weights.settings import constraints, mode_counts
from .base import Step, state_of
from .constrained_ilc import ConstrainedILC, component_settings
from .local_covariance import LocalCovarianceEstimator, plan
from .multidim_ilc import MultiDimILC
from .needlet_transform import NeedletTransform, planned
from .subspace_rank import SignalSubspaceRank, mode_settings

Kind = TypeVar("Kind")


def check_ahead(pipeline: Pipeline, X: SkiesLike) -> None:
    """Raise now what the later steps would raise only after the long work."""
    first, *later = pipeline.named_steps.values()
    if not isinstance(first, NeedletTransform):
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GILCWarning)  # the fit will give them
        frame, skies = planned(first, X)
    for step in later:
        if isinstance(step, LocalCovarianceEstimator):
            plan(step, frame, len(skies), skies.dtype)
        elif isinstance(step, SignalSubspaceRank):
            settings = mode_settings(step)
            mode_counts(frame, settings, constraints(frame, settings))
        elif isinstance(step, ConstrainedILC):
            constraints(frame, component_settings(step, frame))


class CheckedPipeline(Pipeline):
    """A Pipeline that checks all its steps' settings before the first one works.

    Its cache also takes masked arrays, which joblib cannot hash.
    """

    def _checked(self, X: SkiesLike, y: SkiesLike | None) -> tuple[object, object]:
        check_ahead(self, X)
        return (X, y) if self.memory is None else (unmasked(X), unmasked(y))

    def fit(self, X: SkiesLike, y: SkiesLike | None = None, **params: object) -> Self:
        return super().fit(*self._checked(X, y), **params)

    def fit_transform(
        self, X: SkiesLike, y: SkiesLike | None = None, **params: object
    ) -> np.ndarray:
        return super().fit_transform(*self._checked(X, y), **params)


def _adaptive(instrument: Instrument | None) -> dict[str, object]:
    """Return the adaptive method's settings. docs/method.md gives their reasons."""
    n_channels = len(instrument) if isinstance(instrument, Instrument) else 0
    return {
        "first_peak": 64,
        "narrow_modes": max(40, 5 * (n_channels - 1)),
        "ilc_bias": 0.03,
        "weighting": "inverse_variance",
        "threshold": 2,
        "borrow": True,
        "prior": True,
    }


def _assemble(
    maker: str,
    steps: dict[str, Step],
    params: dict[str, object],
    memory: str | Memory | None,
) -> Pipeline:
    for name, value in params.items():
        takers = [step for step in steps.values() if name in step.get_params()]
        if not takers:
            known = {key for step in steps.values() for key in step.get_params()}
            hint = suggestion(name, sorted(known | {"adaptive"}))
            raise TypeError(f"{maker} has no argument {name!r}. {hint}")
        for step in takers:
            step.set_params(**{name: value})
    plain = memory is None and not {"deproject", "n_modes", "regions", "splits"} & set(
        params
    )
    return (Pipeline if plain else CheckedPipeline)(list(steps.items()), memory=memory)


def make_gilc(
    instrument: Instrument | None = None,
    *,
    adaptive: bool = False,
    memory: str | Memory | None = None,
    **params: object,
) -> Pipeline:
    """Return the generalised needlet ILC as a Pipeline.

    Its steps are named ``"needlets"``, ``"covariance"``, ``"rank"`` and ``"ilc"``.

    Parameters
    ----------
    instrument : Instrument, optional
    adaptive : bool, default=False
        Set the steps to the adaptive method, which has a lower error: `first_peak`,
        `narrow_modes`, `ilc_bias`, `weighting`, `threshold`, `borrow`, `prior` and
        `gain`. In polarisation it also counts the CMB as a `nuisance` in B and does not
        `deproject` it there, unless you give one of those two or `shared`. Any keyword
        wins.
    memory : str or joblib.Memory, optional
        Where the Pipeline caches its fitted steps.
    **params
        Any argument of `NeedletTransform`, `LocalCovarianceEstimator`,
        `SignalSubspaceRank` or `MultiDimILC`. ``n_jobs`` and ``verbose`` go to all.

    Examples
    --------
    >>> from gilc_sklearn import Instrument, make_gilc
    >>> pipe = make_gilc(Instrument.preset("wmap"), adaptive=True, threshold=3)
    >>> pipe["rank"]
    SignalSubspaceRank(borrow=True, prior=True, threshold=3)
    """
    if check_flag("adaptive", adaptive):
        preset = _adaptive(instrument) | {"gain": "wiener"}
        # Alone, either of these could leave the CMB in B unchecked.
        chosen = {"deproject", "nuisance"} & set(params) or params.get("shared")
        if params.get("fields", "T") != "T" and not chosen:
            preset |= {"deproject": {"B": ()}, "nuisance": {"B": "cmb"}}
        params = preset | params
    steps: dict[str, Step] = {
        "needlets": NeedletTransform(instrument),
        "covariance": LocalCovarianceEstimator(),
        "rank": SignalSubspaceRank(),
        "ilc": MultiDimILC(),
    }
    return _assemble("make_gilc", steps, params, memory)


def make_ilc(
    instrument: Instrument | None = None,
    *,
    preserve: Component = "cmb",
    adaptive: bool = False,
    memory: str | Memory | None = None,
    **params: object,
) -> Pipeline:
    """Return the needlet ILC of one component, such as the CMB or Compton y.

    Its steps are named ``"needlets"``, ``"covariance"`` and ``"ilc"``.

    Parameters
    ----------
    instrument : Instrument, optional
    preserve : str, Emission or array-like, default="cmb"
    adaptive : bool, default=False
        As in `make_gilc`. It needs a noise model, such as the instrument's depths.
    memory : str or joblib.Memory, optional
    **params
        Any argument of `NeedletTransform`, `LocalCovarianceEstimator` or
        `ConstrainedILC`.

    Examples
    --------
    >>> from gilc_sklearn import Instrument, make_ilc
    >>> from gilc_sklearn.datasets import make_sky
    >>> planck = Instrument.preset("planck_bluebook")
    >>> pipe = make_ilc(planck, preserve="sz", deproject=("cmb",), adaptive=True)
    >>> pipe.fit_transform(make_sky(planck, nside=32, random_state=0).total).shape
    (12288,)
    """
    if check_flag("adaptive", adaptive):
        params = _adaptive(instrument) | params
    steps: dict[str, Step] = {
        "needlets": NeedletTransform(instrument),
        "covariance": LocalCovarianceEstimator(),
        "ilc": ConstrainedILC(preserve=preserve),
    }
    return _assemble("make_ilc", steps, params, memory)


def find_step(pipeline: BaseEstimator, kind: type[Kind]) -> Kind:
    """Return the step of a given class, or the estimator itself if it is one."""
    steps = (
        pipeline.named_steps.values() if isinstance(pipeline, Pipeline) else [pipeline]
    )
    for step in steps:
        if isinstance(step, kind):
            return step
    name = kind.__name__.replace("WeightingStep", "MultiDimILC or ConstrainedILC")
    raise TypeError(
        f"This needs a Pipeline with a {name} step, as from make_gilc, not "
        f"{type(pipeline).__name__}."
    )


def frame_of(pipeline: BaseEstimator) -> Frame:
    return state_of(find_step(pipeline, NeedletTransform))
