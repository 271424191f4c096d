"""The usual pipelines, from keywords."""

from typing import Any

from joblib import Memory

from .. import _tuning as tuning
from .._checks import suggestion
from .._instrument.instrument import Instrument
from .._instrument.mixing import Component
from .constrained_ilc import ConstrainedILC
from .local_covariance import LocalCovarianceEstimator
from .multidim_ilc import MultiDimILC
from .needlet_transform import NeedletTransform
from .pipeline import Pipeline
from .subspace_rank import SignalSubspaceRank


def _assemble(maker: str, pipeline: Pipeline, params: dict[str, object]) -> Pipeline:
    known = {
        key: key.partition("__")[2] for key in pipeline.get_params() if "__" in key
    }
    for name in params.keys() - known.values():
        hint = suggestion(name, sorted({*known.values(), "adaptive"}))
        raise TypeError(f"{maker} has no argument {name!r}. {hint}")
    return pipeline.set_params(
        **{key: params[n] for key, n in known.items() if n in params}
    )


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
        wins, as does `set_params`. It is a parameter of the pipeline too, so a search
        can compare the two methods.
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
    steps = [
        ("needlets", NeedletTransform(instrument)),
        ("covariance", LocalCovarianceEstimator()),
        ("rank", SignalSubspaceRank()),
        ("ilc", MultiDimILC()),
    ]
    return _assemble(
        "make_gilc", Pipeline(steps, adaptive=adaptive, memory=memory), params
    )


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
    steps = [
        ("needlets", NeedletTransform(instrument)),
        ("covariance", LocalCovarianceEstimator()),
        ("ilc", ConstrainedILC(preserve=preserve)),
    ]
    return _assemble(
        "make_ilc", Pipeline(steps, adaptive=adaptive, memory=memory), params
    )


def make_b_mode_ilc(instrument: Instrument, **params: object) -> Pipeline:
    """Return the needlet ILC of the CMB from which to measure r. It takes Q and U.

    It is `make_ilc` with ``fields="EB"``, ``first_peak=(15, 40, 80, 128)``,
    ``ilc_bias=0`` and ``foreground_weight=4``: one set of weights for the whole sky in
    each of several low bands, which accept more noise to leave less foreground.
    `results.tensor_ratio` takes it on to r.

    Parameters
    ----------
    instrument : Instrument
        With depths, unless `noise` is given.
    **params
        Any argument of `make_ilc`, those four included.

    Examples
    --------
    >>> from gilc_sklearn import Instrument, make_b_mode_ilc
    >>> make_b_mode_ilc(Instrument.preset("litebird"))["ilc"]
    ConstrainedILC(foreground_weight=4)
    """
    chosen: dict[str, Any] = tuning.B_MODE_ILC | params
    if "splits" in params and "foreground_weight" not in params:
        del chosen["foreground_weight"]  # splits leave out the noise already
    return make_ilc(instrument, **chosen)
