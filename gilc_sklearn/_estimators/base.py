"""What the estimators share."""

from typing import Any, Generic, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._needlets.containers import Coefficients, Covariance, Weights
from .._needlets.errors import negative_mean_error
from .._needlets.frame import Frame
from .._parallel import Workers

State = TypeVar("State")


class Step(TransformerMixin, BaseEstimator, Generic[State]):
    """An estimator whose fit makes one immutable object, read by its attributes."""

    n_jobs: int | None
    verbose: bool
    _state: State

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False  # a sample is a sky, not a row of features
        tags.input_tags.three_d_array = True
        return tags

    def _fitted(self) -> State:
        check_is_fitted(self)
        return self._state

    def _workers(self) -> Workers:
        return Workers(self.n_jobs, self.verbose)

    def _coefficients(self, X: Any, frame: Frame | None = None) -> Coefficients:
        if not isinstance(X, Coefficients):
            raise TypeError(
                f"{type(self).__name__} takes needlet coefficients, not "
                f"{type(X).__name__}. Put it after NeedletTransform in a Pipeline, "
                "or use make_gilc."
            )
        if frame is not None:
            frame.check_same(X.frame)
        return X

    def _covariance(self, X: Any) -> Covariance:
        covariance = self._coefficients(X).covariance
        if covariance is None:
            raise TypeError(
                f"{type(self).__name__} needs local covariances. "
                "Put it after LocalCovarianceEstimator."
            )
        return covariance


def read_only(values: np.ndarray) -> np.ndarray:
    view = values.view()
    view.flags.writeable = False
    return view


def by_band(frame: Frame, values: dict[int, np.ndarray]) -> list[np.ndarray]:
    """List a fitted quantity for users; it is empty for a band with no channels."""
    return [
        read_only(frame.public(values[band])) if band in values else np.empty(0)
        for band in range(frame.n_bands)
    ]


class WeightingStep(Step[Weights]):
    """A last step: it applies fitted weights and returns maps."""

    @property
    def weights_(self) -> list[np.ndarray]:
        weights = self._fitted()
        return by_band(weights.frame, weights.matrices)

    def transform(self, X: Any) -> np.ndarray:
        """Apply the fitted weights and return maps, with NaN where masked."""
        weights, workers = self._fitted(), self._workers()
        coefficients = self._coefficients(X, weights.frame)
        return coefficients.to_maps(
            lambda alms: coefficients.weighted(weights, alms, workers),
            weights.preserved is not None,
            workers,
        )

    def _score(self, X: Any, y: Any, sample_weight: Any) -> float:
        weights = self._fitted()
        coefficients = self._coefficients(X, weights.frame)
        return negative_mean_error(
            weights, coefficients, y, sample_weight, self._workers()
        )
