"""The pictures hold the data that they claim to."""

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import WMAP
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV

from gilc_sklearn import EachSky, make_gilc, plotting
from gilc_sklearn.datasets import SimulatedSkies
from gilc_sklearn.model_selection import ThresholdCV, error_budget


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def image(figure):
    return figure.axes[0].images[0].get_array()


@pytest.mark.parametrize("nest", [False, True])
def test_maps_are_drawn_where_they_are(nest):
    longitude, latitude = hp.pix2ang(64, np.arange(49152), nest=nest, lonlat=True)
    patch = image(plotting.plot_maps({"l": longitude}, patch=(72, -8, 10), nest=nest))
    assert_allclose(patch[200, [0, 200, -1]], [77, 72, 67], atol=1)
    whole = image(
        plotting.plot_maps(
            {"b": np.where(latitude > 0, latitude, hp.UNSEEN)}, nest=nest
        )
    )
    assert whole[:220].mask.all()
    assert whole[-5, 450] > 80


def test_bands_ranks_and_spectra(sky, fitted):
    assert_array_equal(
        [line.get_ydata() for line in plotting.plot_bands(fitted).axes[0].lines],
        fitted[0].windows_,
    )
    assert set(image(plotting.plot_ranks(fitted, [1])).compressed()) == set(
        fitted["rank"].ranks_[1].flat
    )
    budget = error_budget(fitted, sky)
    ell, power = plotting.plot_spectra(budget, "70GHz").axes[0].lines[-1].get_data()
    assert_allclose(
        2 * np.pi * power / (ell * (ell + 1)), budget.spectra["total"][2, ell]
    )


def test_validation_curves_mark_the_best_score():
    X = SimulatedSkies(WMAP, 16, range(2))
    grid = {"rank__threshold": [30, "aic", "full"], "ilc__gain": ["unit", "wiener"]}
    slow = GridSearchCV(make_gilc(WMAP), grid, cv=EachSky())
    for search, name in (
        (ThresholdCV(make_gilc(WMAP)), None),
        (slow, "rank__threshold"),
        (slow, "ilc__gain"),
    ):
        search.fit(X, X.component("foregrounds"))
        star = plotting.plot_validation_curve(search, name).axes[0].lines[-1]
        assert star.get_ydata()[0] == pytest.approx(search.best_score_)
    with pytest.raises(ValueError, match="Name the parameter"):
        plotting.plot_validation_curve(slow)
