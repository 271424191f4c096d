"""The Pipeline that this package builds, and access to the steps of any pipeline."""

from collections.abc import Iterable
from typing import Any, Self, TypeVar

import numpy as np
from joblib import Memory
from sklearn import pipeline as sklearn_pipeline
from sklearn.base import BaseEstimator

from .. import _tuning as tuning
from .._checks import check_flag
from .._instrument.instrument import Instrument
from .._needlets.frame import Frame
from .._skies import SkiesLike
from .._skies.maps import unmasked
from .._weights.plan import is_wiener, plan_weights
from ..noise._whitening import check_models
from .base import Step, state_of
from .constrained_ilc import ConstrainedILC, component_settings
from .local_covariance import LocalCovarianceEstimator, plan
from .multidim_ilc import MultiDimILC
from .needlet_transform import NeedletTransform, Planned, planned
from .subspace_rank import SignalSubspaceRank, rank_settings

Kind = TypeVar("Kind")
_CMB_AS_NUISANCE = {"deproject": {"B": ()}, "nuisance": {"B": "cmb"}}


def steps_of(pipeline: BaseEstimator) -> list[Any]:
    """Return the steps that do something, or the estimator itself if it is one."""
    pairs = getattr(pipeline, "steps", [("", pipeline)])
    return [step for _, step in pairs if step not in (None, "passthrough")]


def check_ahead(steps: Iterable[BaseEstimator], given: Planned) -> None:
    """Raise now what the later steps would raise only after the long work."""
    (frame, skies), kind, has_noise = given, None, True
    for step in steps:
        if isinstance(step, LocalCovarianceEstimator):
            kind = plan(step, frame, len(skies), skies.dtype)[0]
        elif kind and isinstance(step, SignalSubspaceRank | ConstrainedILC):
            settings = (
                component_settings(step, frame)
                if isinstance(step, ConstrainedILC)
                else rank_settings(step.get_params(deep=False))
            )
            has_noise = plan_weights(frame, kind, settings).has_noise
            check_models(frame, settings.noise, settings.nuisance)
        elif isinstance(step, MultiDimILC):
            is_wiener(step.gain, has_noise)


def _adaptive(given: dict[str, Any], chosen: set[str]) -> dict[str, object]:
    """Return the adaptive method's settings, from the others and the names chosen."""
    instrument = given.get("instrument")
    n_free = len(instrument) - 1 if isinstance(instrument, Instrument) else 0
    modes = max(tuning.LEAST_NARROW_MODES, tuning.NARROW_MODES_PER_CHANNEL * n_free)
    preset = tuning.ADAPTIVE | {"narrow_modes": modes}
    # Alone, either of these two could leave the CMB in B unchecked.
    is_free = not (chosen & _CMB_AS_NUISANCE.keys() or given.get("shared"))
    if is_free and given.get("fields") in ("TEB", "EB") and "preserve" not in given:
        preset |= {name: dict(value) for name, value in _CMB_AS_NUISANCE.items()}  # type: ignore[call-overload]
    return preset


class Pipeline(sklearn_pipeline.Pipeline):
    """A Pipeline that checks all its steps' settings before the first one works.

    With `adaptive`, it gives the adaptive method's settings to every parameter that
    the user has not set, and keeps them in step with those that the user has.
    """

    _chosen: frozenset[str] = frozenset()  # set by name, perhaps to their defaults
    _preset: tuple[tuple[str, object], ...] = ()  # what `adaptive` last set

    def __init__(
        self,
        steps: list[tuple[str, Any]],
        *,
        adaptive: bool = False,
        transform_input: list[str] | None = None,
        memory: str | Memory | None = None,
        verbose: bool = False,
    ) -> None:
        super().__init__(
            steps, transform_input=transform_input, memory=memory, verbose=verbose
        )
        self.adaptive = adaptive

    def __sklearn_clone__(self) -> Self:
        return restore_choices(super().__sklearn_clone__(), *choices_of(self))

    def set_params(self, **params: object) -> Self:
        super().set_params(**params)
        self._chosen |= {key for key in params if "__" in key}
        self._settle()
        return self

    def _settle(self) -> None:
        if not (check_flag("adaptive", self.adaptive) or self._preset):
            return
        ours = {n: step for n, step in self.steps if isinstance(step, Step)}
        now, defaults = (
            {
                f"{n}__{k}": v
                for n, step in steps.items()
                for k, v in step.get_params(deep=False).items()
            }
            for steps in (ours, {n: type(step)() for n, step in ours.items()})
        )
        names, left = (
            {key: key.split("__")[1] for key in now},
            defaults | dict(self._preset),
        )
        # A step may also have been changed directly, or replaced.
        chosen = self._chosen | {
            key
            for key, v in now.items()
            if type(v) is not type(left[key]) or repr(v) != repr(left[key])
        }
        preset = _adaptive(
            {names[k]: v for k, v in now.items()},
            {names[k] for k in chosen & now.keys()},
        )
        self._preset = tuple(
            (key, preset[name])
            for key, name in names.items()
            if self.adaptive and name in preset and key not in chosen
        )
        self._chosen, wanted = chosen, defaults | dict(self._preset)
        super().set_params(**{key: wanted[key] for key in now.keys() - chosen})

    def _checked(self, X: SkiesLike, y: SkiesLike | None) -> tuple[object, object]:
        self._settle()
        steps, y = steps_of(self), y if self.memory is None else unmasked(y)
        if not steps or not isinstance(steps[0], NeedletTransform):
            return X, y
        check_ahead(steps, given := planned(steps[0], X, y))
        return given, y

    def fit(self, X: SkiesLike, y: SkiesLike | None = None, **params: object) -> Self:
        return super().fit(*self._checked(X, y), **params)

    def fit_transform(
        self, X: SkiesLike, y: SkiesLike | None = None, **params: object
    ) -> np.ndarray:
        return super().fit_transform(*self._checked(X, y), **params)


def choices_of(pipeline: BaseEstimator) -> tuple[Any, Any]:
    """Return the parameters that the user set, and those that `adaptive` did."""
    return sorted(getattr(pipeline, "_chosen", ())), getattr(pipeline, "_preset", ())


def restore_choices(pipeline: Any, chosen: Iterable[str], preset: Any) -> Any:  # noqa: ANN401
    vars(pipeline).update(_chosen=frozenset(chosen), _preset=preset)
    return pipeline


def find_step(pipeline: BaseEstimator, kind: type[Kind]) -> Kind:
    """Return the step of a given class, or the estimator itself if it is one."""
    for step in steps_of(pipeline):
        if isinstance(step, kind):
            return step
    name = kind.__name__.replace("WeightingStep", "MultiDimILC or ConstrainedILC")
    hint = " Pass one of its pipelines_." * hasattr(pipeline, "pipelines_")
    raise TypeError(
        f"This needs a Pipeline with a {name} step, as from make_gilc, not "
        f"{type(pipeline).__name__}.{hint}"
    )


def frame_of(pipeline: BaseEstimator) -> Frame:
    return state_of(find_step(pipeline, NeedletTransform))
