"""Choosing the threshold for the price of a few runs."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from .._checks import check_flag
from .._estimators.pipeline import find_step
from .._estimators.scores import check_truth
from .._estimators.subspace_rank import SignalSubspaceRank
from .._skies import SkiesLike, shape_of
from .._typing import Threshold
from .._weights.plan import threshold_value
from ._sky_curve import SkyCurve
from ._split import count_skies

_EXACT_PER_SKY = 4
_CONFIRMED = 2  # leaders that must have an exact score on every sky


class _Table:
    """Scores by sky and threshold: estimates, tied to the exact values at hand."""

    def __init__(self, n_skies: int, thresholds: list[float | None]) -> None:
        self.position = np.log([threshold or 1 for threshold in thresholds])
        self.estimates = np.zeros((n_skies, len(thresholds)))
        self.exact = np.full_like(self.estimates, np.nan)

    def scores(self) -> np.ndarray:
        scores, bias = self.estimates.copy(), np.zeros(self.position.size)
        for row, exact in zip(scores, self.exact, strict=True):
            known = np.flatnonzero(np.isfinite(exact))
            if known.size:
                # The bias is smooth in the threshold, and much the same for each sky.
                known = known[np.argsort(self.position[known])]
                change = (exact - row - bias)[known]
                bias = bias + np.interp(self.position, self.position[known], change)
            row += bias
            row[known] = exact[known]
        return scores

    def ranking(self, n_skies: int | None = None) -> np.ndarray:
        return np.argsort(-self.scores()[:n_skies].mean(axis=0), kind="stable")

    def refine(self, sky: int, curve: SkyCurve, index: int) -> None:
        # Thresholds with the very same estimate keep the same modes everywhere.
        alike = self.estimates[sky] == self.estimates[sky, index]
        self.exact[sky, alike] = curve.score([index] * len(curve.frame.bands))

    def unknown(self, sky: int, candidates: np.ndarray) -> np.ndarray:
        return candidates[np.isnan(self.exact[sky, candidates])]


class ThresholdCV(BaseEstimator):
    """Score many thresholds on simulations, in the manner of `EachSky`.

    Transforms, covariances and eigenvectors are computed once for each sky. Every
    threshold gets an estimate that needs no further transform, and the leaders get
    the exact score that `GridSearchCV` would give.

    Parameters
    ----------
    estimator : Pipeline
        As from `make_gilc`. Its ``n_jobs`` and ``verbose`` apply.
    thresholds : sequence, optional
        Numbers above 1, ``"aic"`` or ``"full"``. The default is twenty from 1.25 to 30.
    per_band : bool, default=False
        Also choose a threshold for each band, and take that choice if it scores better.

    Attributes
    ----------
    thresholds_ : list
    scores_ : ndarray of shape (n_skies, n_thresholds)
    exact_ : ndarray of bool, of the same shape
        Which scores are exact rather than estimated.
    best_threshold_ : float, str, or a list with one for each band
    best_score_ : float
        Its mean score over the skies, which is exact.
    tuned_estimator_ : Pipeline
        A clone with the best threshold. It is not fitted: fit it on the real sky.

    Examples
    --------
    >>> from gilc_sklearn import Instrument, make_gilc
    >>> from gilc_sklearn.datasets import SimulatedSkies
    >>> from gilc_sklearn.model_selection import ThresholdCV
    >>> wmap = Instrument.preset("wmap")
    >>> X = SimulatedSkies(wmap, nside=32, seeds=range(2))
    >>> search = ThresholdCV(make_gilc(wmap)).fit(X, X.component("foregrounds"))
    >>> search.scores_.shape
    (2, 20)
    """

    def __init__(
        self,
        estimator: Pipeline,
        thresholds: Sequence[Threshold] | np.ndarray | None = None,
        *,
        per_band: bool = False,
    ) -> None:
        self.estimator = estimator
        self.thresholds = thresholds
        self.per_band = per_band

    def _candidates(self) -> list[Threshold]:
        if self.thresholds is None:
            return np.geomspace(1.25, 30, 20).round(2).tolist()
        if np.ndim(self.thresholds) != 1 or not len(self.thresholds):
            raise ValueError(
                f"thresholds must list the values to try, not {self.thresholds!r}."
            )
        return [t.item() if isinstance(t, np.generic) else t for t in self.thresholds]

    def fit(self, X: SkiesLike, y: SkiesLike) -> Self:
        """Score the thresholds on the skies X, whose true foregrounds are `y`."""
        n_skies, candidates = count_skies(X, y), self._candidates()
        check_truth(y, shape_of(X))
        per_band = check_flag("per_band", self.per_band)
        values = [threshold_value(threshold) for threshold in candidates]
        table, shares = _Table(n_skies, values), np.zeros(())

        def curve_of(sky: int) -> SkyCurve:
            return SkyCurve(self.estimator, X[sky : sky + 1], y[sky : sky + 1], values)

        for sky in range(n_skies):
            curve = curve_of(sky)
            estimates = curve.estimates()
            table.estimates[sky], shares = estimates.sum(axis=0), shares + estimates
            for _ in range(_EXACT_PER_SKY):
                for index in table.unknown(sky, table.ranking(sky + 1))[:1]:
                    table.refine(sky, curve, index)
            del curve
        while todo := [
            s
            for s in range(n_skies)
            if table.unknown(s, table.ranking()[:_CONFIRMED]).size
        ]:
            curve = curve_of(todo[0])
            while (
                leaders := table.unknown(todo[0], table.ranking()[:_CONFIRMED])
            ).size:
                table.refine(todo[0], curve, leaders[0])
            del curve

        winner = table.ranking()[0]
        best: Threshold | list[Threshold] = candidates[winner]
        best_score = float(table.exact[:, winner].mean())
        if per_band:
            choice = shares.argmax(axis=1).tolist()
            score = float(
                np.mean([curve_of(sky).score(choice) for sky in range(n_skies)])
            )
            chosen = choice if score > best_score else [winner] * len(choice)
            best = [candidates[index] for index in chosen]
            best_score = max(score, best_score)
        self.thresholds_, self.scores_ = candidates, table.scores()
        self.exact_ = np.isfinite(table.exact)
        self.best_threshold_, self.best_score_ = best, best_score
        self.tuned_estimator_ = clone(self.estimator)
        find_step(self.tuned_estimator_, SignalSubspaceRank).set_params(threshold=best)
        return self
