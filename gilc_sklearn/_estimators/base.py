"""What the estimators share, and how the rest of the package reads them."""

import copy
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._covariance.covariance import Covariance
from .._needlets.frame import Frame
from .._parallel import Workers
from .._skies import SkiesLike
from .._skies.maps import for_caches
from .._weights.weights import Weights
from .coefficients import Coefficients
from .scores import negative_mean_error

State = TypeVar("State")


class Step(TransformerMixin, BaseEstimator, Generic[State]):
    """An estimator whose fit makes one immutable object, read by its attributes."""

    n_jobs: int | None
    verbose: bool
    _state: State
    _fitted_with: dict[str, object]

    def _keep(self, state: State) -> None:
        restore(self, state, self.get_params(deep=False))

    def __getstate__(self) -> dict[str, object]:
        return for_caches(super().__getstate__())

    def _get_params_html(self, *args: object, **kwargs: object) -> object:
        # scikit-learn compares each value with its default, which a quantity refuses.
        shown = copy.copy(self)
        shown.__dict__.update(
            {k: str(v) for k, v in vars(self).items() if hasattr(v, "unit")}
        )
        return super(Step, shown)._get_params_html(*args, **kwargs)

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False  # a sample is a sky, not a row of features
        tags.input_tags.three_d_array = True
        return tags

    def _coefficients(
        self, X: Coefficients, frame: Frame | None = None
    ) -> Coefficients:
        if not isinstance(X, Coefficients):
            raise TypeError(
                f"{type(self).__name__} takes needlet coefficients, not "
                f"{type(X).__name__}. Put it after NeedletTransform in a Pipeline, "
                "or use make_gilc."
            )
        if frame is not None:
            frame.check_same(X.frame)
        return X

    def _covariance(self, X: Coefficients) -> Covariance:
        covariance = self._coefficients(X).covariance
        if covariance is None:
            raise TypeError(
                f"{type(self).__name__} needs local covariances. "
                "Put it after LocalCovarianceEstimator."
            )
        return covariance


def state_of(step: Step[State]) -> State:
    """Return what a step's fit found."""
    check_is_fitted(step)
    return step._state


def fitted_parameters(step: Step[State]) -> dict[str, object]:
    """Return the parameters as they were in the fit, whatever was set since."""
    check_is_fitted(step)
    return step._fitted_with


def restore(step: Step[State], state: State, parameters: dict[str, object]) -> None:
    """Make a step fitted."""
    step._state, step._fitted_with = state, parameters


def workers_of(step: Step[State]) -> Workers:
    return Workers(step.n_jobs, step.verbose)


def read_only(values: np.ndarray) -> np.ndarray:
    view = values.view()
    view.flags.writeable = False
    return view


def by_band(frame: Frame, values: dict[int, np.ndarray]) -> list[np.ndarray]:
    """List a fitted quantity for users; it is empty for a band with no channels."""
    return [
        read_only(frame.public(values[band])) if band in values else np.empty(0)
        for band in range(len(frame.bands))
    ]


class WeightingStep(Step[Weights]):
    """A last step: it applies fitted weights and returns maps."""

    @property
    def weights_(self) -> list[np.ndarray]:
        weights = state_of(self)
        return by_band(weights.frame, weights.matrices)

    def transform(self, X: Coefficients) -> np.ndarray:
        """Apply the fitted weights and return maps, with NaN where masked."""
        weights, workers = state_of(self), workers_of(self)
        return self._coefficients(X, weights.frame).to_maps(
            weights.apply,
            weights.one_map,
            workers,
            weights.needed,
        )

    def _score(
        self, X: Coefficients, y: SkiesLike, sample_weight: ArrayLike | None
    ) -> float:
        weights = state_of(self)
        coefficients = self._coefficients(X, weights.frame)
        return negative_mean_error(
            weights, coefficients, y, sample_weight, workers_of(self)
        )


def preserved_name(step: WeightingStep, fitted: bool = True) -> str:
    """Name what a last step returns."""
    given = fitted_parameters(step) if fitted else step.get_params(deep=False)
    law = given.get("preserve", "foregrounds")
    law = getattr(law, "name", law)
    return law if isinstance(law, str) else "component"
