"""The usual pipeline, and access to the steps of any such pipeline."""

from typing import TypeVar

from joblib import Memory
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from .._checks import suggestion
from .._instrument.instrument import Instrument
from .._needlets.frame import Frame
from .base import Step, state_of
from .local_covariance import LocalCovarianceEstimator
from .multidim_ilc import MultiDimILC
from .needlet_transform import NeedletTransform
from .subspace_rank import SignalSubspaceRank

Kind = TypeVar("Kind")


def make_gilc(
    instrument: Instrument | None = None,
    *,
    memory: str | Memory | None = None,
    **params: object,
) -> Pipeline:
    """Return the generalised needlet ILC as a Pipeline.

    Its steps are named ``"needlets"``, ``"covariance"``, ``"rank"`` and ``"ilc"``.

    Parameters
    ----------
    instrument : Instrument, optional
    memory : str or joblib.Memory, optional
        Where the Pipeline caches its fitted steps.
    **params
        Any argument of `NeedletTransform`, `LocalCovarianceEstimator`,
        `SignalSubspaceRank` or `MultiDimILC`. ``n_jobs`` and ``verbose`` go to all.

    Examples
    --------
    >>> from gilc_sklearn import Instrument, make_gilc
    >>> pipe = make_gilc(Instrument.preset("wmap"), output_fwhm=60, threshold=2)
    >>> pipe["rank"]
    SignalSubspaceRank(threshold=2)
    """
    steps: dict[str, Step] = {
        "needlets": NeedletTransform(instrument),
        "covariance": LocalCovarianceEstimator(),
        "rank": SignalSubspaceRank(),
        "ilc": MultiDimILC(),
    }
    for name, value in params.items():
        takers = [step for step in steps.values() if name in step.get_params()]
        if not takers:
            known = {key for step in steps.values() for key in step.get_params()}
            raise TypeError(
                f"make_gilc has no argument {name!r}. {suggestion(name, sorted(known))}"
            )
        for step in takers:
            step.set_params(**{name: value})
    return Pipeline(list(steps.items()), memory=memory)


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
