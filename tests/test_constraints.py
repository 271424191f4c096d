"""Second moments, relativistic SZ, partial deprojection and tracers."""

import healpy as hp
import numpy as np
import pytest
from helpers import PLANCK, above, mismatch, rms
from numpy.testing import assert_allclose, assert_array_equal

from gilc_sklearn import (
    Emission,
    Instrument,
    load_pipeline,
    make_gilc,
    make_ilc,
    read_sky,
    save_pipeline,
    write_sky,
)
from gilc_sklearn.datasets import make_sky

DEFAULTS = {"dust": {"beta": 1.55, "temperature": 19.6}, "synchrotron": {"beta": -3.05}}


@pytest.mark.parametrize(
    "name",
    [
        "dust_beta_beta",
        "dust_beta_temperature",
        "dust_temperature_temperature",
        "synchrotron_beta_beta",
    ],
)
def test_a_second_moment_is_the_derivative_of_a_first(name):
    law, first, second = name.split("_")
    low, high = (
        PLANCK.response(
            Emission(f"{law}_{first}", **{second: DEFAULTS[law][second] + step})
        )
        for step in (-1e-4, 1e-4)
    )
    assert_allclose(PLANCK.response(name), (high - low) / 2e-4, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("kev", [0.5, 3])
def test_relativistic_sz_follows_the_series_of_itoh_kohyama_and_nozawa(kev):
    x = 0.04799243 * PLANCK.frequencies[:7] / 2.7255
    c, s, theta = x / np.tanh(x / 2), (x / np.sinh(x / 2)) ** 2, kev / 510.999
    poly = np.polynomial.polynomial.polyval
    first = poly(c, [-10, 47 / 2, -42 / 5, 7 / 10]) + s * poly(c, [-21 / 5, 7 / 5])
    second = (
        poly(c, [-15 / 2, 1023 / 8, -868 / 5, 329 / 5, -44 / 5, 11 / 30])
        + s * poly(c, [-434 / 5, 658 / 5, -242 / 5, 143 / 30])
        + s**2 * poly(c, [-44 / 5, 187 / 60])
    )
    change = PLANCK.response(Emission("sz", temperature=kev)) - PLANCK.response("sz")
    assert_allclose(change[:7] / 2.7255e6, theta * first + theta**2 * second, rtol=0.01)


def test_the_hottest_gas_still_conserves_photons():
    ghz = np.linspace(1, 3000, 2000)
    radio = Instrument(ghz, 0, units="Jy/sr")
    photons = radio.response(Emission("sz", temperature=40)) / ghz
    assert abs(photons.sum()) < 2e-3 * np.abs(photons).sum()
    with pytest.raises(ValueError, match="in keV"):
        Emission("sz", temperature=1e8)


def test_partial_deprojection_is_the_constrained_ilc_with_that_response(sky, tmp_path):
    laws = Emission("dust", residual=0.003), "synchrotron"
    pipeline = make_ilc(PLANCK, deproject=laws, ilc_bias=0).fit(sky.total)
    mixing = np.column_stack(
        [PLANCK.response(n) for n in ("cmb", "dust", "synchrotron")]
    )
    solved = np.linalg.solve(pipeline[1].covariances_[1][0, 0], mixing)
    expected = solved @ np.linalg.solve(mixing.T @ solved, [1, 0.003, 0])
    assert_allclose(pipeline[2].weights_[1][0, 0, 0], expected, rtol=1e-4)
    save_pipeline(tmp_path / "p.gilc", pipeline)
    assert load_pipeline(tmp_path / "p.gilc")[2].deproject == laws
    adaptive = make_ilc(PLANCK, deproject=laws, adaptive=True).fit(sky.total)
    responses = adaptive[2].weights_[1] @ mixing
    assert_allclose(responses - [1, 0.003, 0], 0, atol=1e-7)
    with pytest.raises(ValueError, match="not for preserve"):
        make_ilc(PLANCK, preserve=laws[0]).fit(sky.total)


def test_foregrounds_keep_a_chosen_share_of_the_cmb_and_all_their_modes(sky):
    none, some = (
        make_gilc(PLANCK, deproject=(Emission("cmb", residual=share), "sz")).fit(
            sky.total
        )
        for share in (0, 0.25)
    )
    assert mismatch(some.transform(sky.cmb), 0.25 * sky.cmb) < 1e-3
    plain, partial = none[3].weights_[1], some[3].weights_[1]
    assert_allclose(partial @ PLANCK.response("sz") / 1e6, 0, atol=1e-6)
    assert_allclose(partial @ plain, plain, atol=1e-6 * np.abs(plain).max())


def with_tracer(**options):
    return Instrument(
        [100, 143, 1.42], 0, [60, 40, 1e-3], ["uK_CMB", "uK_CMB", "tracer"], **options
    )


SKY = make_sky(Instrument([100, 143], 0, [60, 40]), 16, random_state=0)
GAS = 1e-2 * SKY.foregrounds[1] + 1e-5 * np.random.default_rng(0).normal(size=3072)
MAPS = np.vstack([SKY.total, GAS])


def test_a_tracer_is_free_of_the_cmb_constraint():
    pipeline = make_ilc(with_tracer(), ilc_bias=0, ell_peaks=[0]).fit(MAPS)
    weights = np.linalg.solve(pipeline[1].covariances_[0][0, 0], [1, 1, 0])
    assert_allclose(
        pipeline[2].weights_[0][0, 0, 0], weights / weights[:2].sum(), rtol=1e-6
    )
    with pytest.raises(ValueError, match="how much dust a tracer holds"):
        make_ilc(with_tracer(), deproject="dust").fit(MAPS)


@pytest.mark.parametrize(
    ("instrument", "options", "dipole"),
    [
        (with_tracer(), {"adaptive": True}, 0),
        (with_tracer(calibration_errors=0.01), {}, 0),
        (with_tracer(), {"mask": above(5, 16)}, 3400),
        (
            with_tracer(),
            {"footprints": "each", "mask": [above(5, 16)] * 2 + [np.inf > GAS]},
            0,
        ),
    ],
)
def test_a_tracer_helps_with_every_other_option(instrument, options, dipole):
    cmb = dipole * hp.pix2vec(16, np.arange(3072))[0]
    maps = MAPS + np.outer([1, 1, 0], cmb)
    found = make_ilc(instrument, **options).fit_transform(maps)
    alone = make_ilc(
        Instrument([100, 143], 0, [60, 40]), mask=above(5, 16)
    ).fit_transform(maps[:2])
    errors = [rms((m - SKY.cmb[0] - cmb)[above(15, 16)]) for m in (found, alone)]
    assert errors[0] < 0.6 * errors[1]


def test_a_tracers_file_is_never_converted(tmp_path):
    for index, unit in enumerate(["uK", "uK", "1e20 cm-2"]):
        hp.write_map(
            tmp_path / f"{index}.fits", MAPS[index], column_units=unit, dtype=float
        )
    units = ["uK_CMB", "uK_CMB", None]
    sky = read_sky(sorted(tmp_path.glob("*.fits")), with_tracer(), units=units)
    assert_array_equal(sky[2], GAS)
    write_sky(tmp_path / "sky.fits", sky, with_tracer())
    assert_array_equal(read_sky(tmp_path / "sky.fits", with_tracer()), MAPS)
