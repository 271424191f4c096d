"""Work that is shared between skies and fits never changes a result."""

import numpy as np
import pytest
from helpers import TRIO, above
from numpy.testing import assert_array_equal

from gilc_sklearn import _memo, make_gilc, transform_each
from gilc_sklearn._masks.inpainting import Filler
from gilc_sklearn.datasets import SimulatedSkies, make_sky

SKY = make_sky(TRIO, 16, random_state=0).total
SETTINGS = [
    {},
    {"mask": above(30, 16)},
    {"output_fwhm": 300},
    {"narrow_modes": 60},
    {"remove_dipole": True},
    {"ell_peaks": [0, 16, 32]},
]


def fit(options):
    return make_gilc(TRIO, **{"adaptive": True, "mask": above(20, 16)} | options).fit(
        SKY
    )


def test_earlier_fits_leave_no_trace_in_later_ones():
    in_a_row = [fit(options).transform(SKY) for options in SETTINGS]
    for options, found in zip(SETTINGS, in_a_row, strict=True):
        _memo.forget()
        assert_array_equal(found, fit(options).transform(SKY))


def test_a_second_fit_does_no_work_on_the_mask(monkeypatch):
    expected = fit({}).transform(SKY)
    monkeypatch.delattr(Filler, "__init__")
    monkeypatch.delattr("gilc_sklearn.noise._expected.local_covariances")
    monkeypatch.delattr("gilc_sklearn._masks.mask.Mask._sample")
    assert_array_equal(fit({}).transform(SKY), expected)


def test_what_is_kept_is_bounded():
    for key in range(5):
        _memo.keep(key, "value", 0.3 * _memo._MOST_BYTES)
    _memo.keep("large", "value", _memo._MOST_BYTES)
    assert list(_memo._held) == [2, 3, 4]


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_each_sky_is_made_only_when_it_is_asked_for(n_jobs, monkeypatch):
    skies, pipeline = SimulatedSkies(TRIO, 16, range(50, 55)), fit({"n_jobs": n_jobs})
    made, load = set(), SimulatedSkies._load
    monkeypatch.setattr(SimulatedSkies, "_load", lambda s, n: made.add(n) or load(s, n))
    outputs = transform_each(pipeline, skies)
    first = next(outputs)
    assert 1 <= len(made) <= n_jobs
    expected = [pipeline.transform(sky) for sky in skies]
    assert_array_equal([first, *outputs], expected)
    assert_array_equal(pipeline.transform(np.asarray(skies)), expected)
    assert_array_equal(list(transform_each(pipeline, iter(skies))), expected)


@pytest.mark.parametrize("form", [list, np.array, iter])
def test_a_bad_sky_among_many_is_named(form):
    skies = np.array(SimulatedSkies(TRIO, 16, range(3)))
    skies[2, 1, 0] = np.nan
    with pytest.raises(ValueError, match=r"sky 2.* 1 bad pixels"):
        list(transform_each(fit({}), form(skies)))


def test_a_missing_sky_is_refused():
    with pytest.raises(ValueError, match="holds None"):
        transform_each(fit({}), [SimulatedSkies(TRIO, 16, [0])[0], None])
