"""Stock scikit-learn searches, and the fast threshold curve."""

import itertools

import numpy as np
import pytest
import sklearn
from helpers import PLANCK, WMAP, above, band_limited, white_noise
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import loguniform
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    RandomizedSearchCV,
    cross_val_score,
    cross_validate,
    validation_curve,
)

from gilc_sklearn import EachSky, Instrument, make_gilc, make_ilc
from gilc_sklearn.datasets import SimulatedSkies
from gilc_sklearn.model_selection import SkyScorer, ThresholdCV

PIPELINE = make_gilc(WMAP, ilc_bias=0.1)


def simulate(instrument, nside, seeds):
    skies = SimulatedSkies(instrument, nside, seeds)
    return np.stack(
        [(skies[i], skies.component("foregrounds")[i]) for i in range(len(skies))],
        axis=1,
    )


@pytest.fixture(scope="module")
def skies():
    return simulate(WMAP, 16, range(3))


def by_hand(pipeline, X, y, cv):
    return [
        clone(pipeline).fit(X[train]).score(X[test], y[test])
        for train, test in cv.split(X)
    ]


def test_each_sky_fits_and_scores_on_the_same_sky(skies):
    assert [(a.tolist(), b.tolist()) for a, b in EachSky().split(skies[0])] == [
        ([i], [i]) for i in range(3)
    ]


@pytest.mark.parametrize("cv", [EachSky(), KFold(3)], ids=repr)
@pytest.mark.parametrize("variant", ["plain", "routing", "memory", "n_jobs"])
def test_grid_search_gives_the_scores_of_a_loop(skies, cv, variant, tmp_path):
    pipeline = clone(PIPELINE).set_params(
        memory=str(tmp_path) if variant == "memory" else None
    )
    search = GridSearchCV(
        pipeline,
        {"rank__threshold": [2, "full"]},
        cv=cv,
        error_score="raise",
        n_jobs=2 if variant == "n_jobs" else None,
    )
    with sklearn.config_context(enable_metadata_routing=variant == "routing"):
        search.fit(*skies)
    expected = [
        np.mean(by_hand(clone(PIPELINE).set_params(**p), *skies, cv))
        for p in search.cv_results_["params"]
    ]
    assert_allclose(search.cv_results_["mean_test_score"], expected)
    pooled = clone(PIPELINE).set_params(**search.best_params_).fit(skies[0])
    assert_array_equal(search.transform(skies[0]), pooled.transform(skies[0]))


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("cv", [EachSky(), KFold(3)], ids=repr)
def test_the_other_tools(skies, cv, routing):
    expected = by_hand(PIPELINE, *skies, cv)
    scoring = {"error": SkyScorer(), "noise": SkyScorer("noise", channel="W")}
    space = {
        "rank__threshold": loguniform(1.5, 10),
        "rank__method": ["paper", "projected"],
        "covariance__ilc_bias": [0, 0.1],
        "needlets__ell_peaks": [[0], [0, 16, 32]],
        "ilc__gain": ["unit", "wiener"],
    }
    with sklearn.config_context(enable_metadata_routing=routing):
        results = cross_validate(PIPELINE, *skies, cv=cv, scoring=scoring)
        _, curve = validation_curve(
            PIPELINE, *skies, param_name="rank__threshold", param_range=["aic"], cv=cv
        )
        search = RandomizedSearchCV(
            PIPELINE, space, n_iter=3, cv=cv, random_state=0
        ).fit(*skies)
    assert_allclose([results["test_error"], curve[0]], [expected] * 2)
    assert (results["test_noise"] < 0).all()
    best = clone(PIPELINE).set_params(**search.best_params_)
    assert search.best_score_ == pytest.approx(np.mean(by_hand(best, *skies, cv)))


def test_routed_sample_weights_reach_the_score(skies):
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = clone(PIPELINE).fit(skies[0])
        pipeline["ilc"].set_score_request(sample_weight=True)
        assert pipeline.score(*skies, sample_weight=[0, 1, 0]) == pytest.approx(
            pipeline.score(*skies[:, 1])
        )


def test_the_ilc_can_be_cross_validated():
    X = SimulatedSkies(WMAP, 16, range(2))
    y = X.component("cmb")
    assert_allclose(
        cross_val_score(make_ilc(WMAP), X, y, cv=EachSky()),
        by_hand(make_ilc(WMAP), X, y, EachSky()),
    )


@pytest.mark.parametrize("cv", [EachSky(), KFold(2), None], ids=repr)
def test_a_single_sky_or_a_wrong_y_is_named(skies, cv):
    X, y = skies
    search = GridSearchCV(PIPELINE, {"rank__threshold": [2]}, cv=cv)
    with pytest.raises(ValueError, match="single sky"):
        search.fit(X[0], y[0])
    with pytest.raises(ValueError, match="y has the shape"):
        search.fit(np.tile(X, (2, 1, 1)), np.tile(y[:, :3], (2, 1, 1)))


@pytest.fixture(scope="module")
def planck_skies():
    return simulate(PLANCK, 64, range(4))


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"gain": "wiener", "method": "paper"},
        {"mask": above(20, 64), "weighting": "cmb"},
        {"adaptive": True},
    ],
    ids=["default", "paper", "cut", "adaptive"],
)
@pytest.mark.slow
def test_the_fast_curve_picks_the_winner_of_the_grid_search(planck_skies, params):
    X, y = planck_skies[:, :2]
    pipeline = make_gilc(PLANCK, output_fwhm=60, **params)
    thresholds = ["full", 1.25, 2, "aic", 10, 30, 100, 1e4]
    fast = ThresholdCV(pipeline, thresholds).fit(X, y)
    slow = GridSearchCV(
        pipeline, {"rank__threshold": thresholds}, cv=EachSky(), refit=False
    ).fit(X, y)
    exact = np.array([slow.cv_results_[f"split{i}_test_score"] for i in range(2)])
    assert fast.best_threshold_ == slow.best_params_["rank__threshold"]
    assert fast.best_score_ == pytest.approx(slow.best_score_)
    assert_allclose(fast.scores_[fast.exact_], exact[fast.exact_])
    assert_allclose(fast.scores_[:, :-1], exact[:, :-1], rtol=0.1)


def test_the_peak_is_inside_the_grid_and_holds_on_unseen_skies(planck_skies):
    pipeline = make_gilc(PLANCK, output_fwhm=60)
    search = ThresholdCV(pipeline).fit(*planck_skies[:, :2])
    assert search.thresholds_[0] < search.best_threshold_ < search.thresholds_[-1]
    with pytest.raises(NotFittedError):
        search.tuned_estimator_.transform(planck_skies[0])
    tuned, paper = (
        by_hand(p, *planck_skies[:, 2:], EachSky())
        for p in (search.tuned_estimator_, pipeline.set_params(rank__threshold=1.25))
    )
    assert (np.array(tuned) > paper).all()


def test_a_threshold_for_each_band():
    """The large scales hold a foreground, and the small ones only noise."""
    rng, instrument = np.random.default_rng(0), Instrument([30, 70, 143], 0, 100)
    y = np.outer([3, 1, -2], 0.05 * band_limited(rng, 32, 1, lmax=23))[None]
    X = y + white_noise(rng, instrument.depths, 32) * 1.2
    windows = 1.0 * np.array([np.arange(65) < 24, np.arange(65) >= 24])
    pipeline = make_gilc(instrument, windows=windows, ilc_bias=0, deproject=())
    search = ThresholdCV(pipeline, [1.1, 1e3], per_band=True).fit(X, y)
    scores = {
        pair: by_hand(pipeline.set_params(rank__threshold=pair), X, y, EachSky())[0]
        for pair in itertools.product([1.1, 1e3], repeat=2)
    }
    assert tuple(search.best_threshold_) == max(scores, key=scores.get) == (1.1, 1e3)
    assert search.best_score_ == pytest.approx(max(scores.values()))
    assert search.best_score_ > search.scores_.max()
    assert search.tuned_estimator_["rank"].threshold == search.best_threshold_


def test_successive_halving_over_the_band_limit(skies):
    from sklearn.experimental import enable_halving_search_cv  # noqa: F401
    from sklearn.model_selection import HalvingGridSearchCV

    grid = {"rank__threshold": [3, 10, 1e6, 1e9]}
    options = {"min_resources": 16, "max_resources": 32, "factor": 2, "refit": False}
    search = HalvingGridSearchCV(
        PIPELINE, grid, cv=EachSky(), resource="needlets__lmax", **options
    )
    assert search.fit(*skies).n_resources_ == [16, 32]
    assert search.best_params_["rank__threshold"] < 100
