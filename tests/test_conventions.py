"""A setting means the same however it arrives, and a fit has one of everything."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from helpers import above, mismatch, rms, write
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_html_repr

from gilc_sklearn import (
    ConstrainedILC,
    EachSky,
    GILCWarning,
    Instrument,
    load_pipeline,
    make_gilc,
    make_ilc,
    results,
    save_pipeline,
    write_sky,
)
from gilc_sklearn._cli.main import main
from gilc_sklearn._pixels import Pixelisation
from gilc_sklearn._weights import methods
from gilc_sklearn.datasets import SimulatedSkies, make_sky
from gilc_sklearn.model_selection import uncertainty

FIVE = Instrument([30, 70, 100, 143, 353], [200, 150, 120, 120, 120], 30)
SKY = make_sky(FIVE, 16, fields="TEB", random_state=0)
MAPS, HIGH = SKY.total[:, 0], above(25, 16)
X, Y, Z = hp.pix2vec(16, np.arange(3072))


@pytest.mark.parametrize("make", [make_gilc, make_ilc])
def test_keywords_and_set_params_agree(make, tmp_path):
    typed = make(FIVE, adaptive=True, fields="TEB")
    later = make(FIVE).set_params(adaptive=True).set_params(needlets__fields="TEB")
    assert type(typed) is type(later) is type(make(FIVE, mask=HIGH))
    expected = typed.fit_transform(SKY.total)
    save_pipeline(tmp_path / "saved.gilc", later.fit(SKY.total))
    loaded = load_pipeline(tmp_path / "saved.gilc")
    assert_array_equal(clone(loaded).fit_transform(SKY.total), expected)
    plain = make(FIVE, fields="TEB").fit_transform(SKY.total)
    assert_array_equal(
        loaded.set_params(adaptive=False).fit_transform(SKY.total), plain
    )
    assert mismatch(plain, expected) > 1e-4


def test_one_search_compares_the_default_with_the_adaptive_method():
    skies = SimulatedSkies(FIVE, 16, seeds=[0])
    truth, grid = skies.component("foregrounds"), {"adaptive": [False, True]}
    search = GridSearchCV(make_gilc(FIVE), grid, cv=EachSky(), refit=False)
    found = search.fit(skies, truth).cv_results_["mean_test_score"]
    alone = [make_gilc(FIVE, adaptive=a).fit(skies[0]) for a in (False, True)]
    assert_allclose(found, [each.score(skies[0], truth[0]) for each in alone])


def test_splits_of_another_sky_are_noticed():
    other = make_sky(FIVE, 16, random_state=1)
    with pytest.warns(GILCWarning, match="do not belong to X"):
        make_gilc(
            FIVE, splits=(other.total + other.noise, other.total - other.noise)
        ).fit(MAPS)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"threshold": 0.5}, "above 1"),
        ({"method": "paper", "n_modes": 2}, "one window"),
        ({"n_modes": 5}, "leave only 4"),
        ({"deproject": ("cmb", "cmb")}, "band 0"),
        ({"gain": "half"}, "gain"),
        ({"weighting": "flat"}, "weighting"),
    ],
)
def test_settings_are_refused_before_the_first_transform(params, message, monkeypatch):
    monkeypatch.delattr(Pixelisation, "analyse")
    with pytest.raises(ValueError, match=message):
        make_gilc(FIVE, **params).fit(MAPS)


def test_a_new_method_is_one_new_file(tmp_path, monkeypatch):
    (tmp_path / "brightest.py").write_text(
        "from gilc_sklearn._algebra.subspace import Projected\n"
        "class Method(Projected):\n"
        "    def modes(self, threshold):\n"
        "        return self.strongest(1)\n"
    )
    monkeypatch.setattr(methods, "__path__", [*methods.__path__, str(tmp_path)])
    found, expected = (
        make_gilc(FIVE, **p).fit_transform(MAPS)
        for p in ({"method": "brightest"}, {"n_modes": 1})
    )
    assert_array_equal(found, expected)


def test_results_follow_a_users_own_steps():
    plain = make_gilc(FIVE).fit(MAPS)
    first = ("to_uK", FunctionTransformer(lambda maps: 1e6 * maps))
    scaled = Pipeline([first, *make_gilc(FIVE).steps]).fit(MAPS / 1e6)
    found, expected = (
        results.output_alms(scaled, MAPS / 1e6),
        results.output_alms(plain, MAPS),
    )
    assert_allclose(found, expected, atol=1e-6)
    skipping = make_gilc(FIVE).set_params(rank="passthrough", ilc=ConstrainedILC())
    errors = [uncertainty(p.fit(MAPS), MAPS, 2, 0) for p in (skipping, make_ilc(FIVE))]
    assert_allclose(*errors)


def test_a_notebook_can_show_quantities():
    assert "2. deg" in estimator_html_repr(make_gilc(FIVE, output_fwhm=2 * u.deg))


def test_the_solar_dipole_changes_neither_y_nor_a_spectrum():
    plain, kept = (
        make_ilc(FIVE, preserve="sz").fit_transform(MAPS + d) for d in (0, 3362 * X)
    )
    assert rms((kept - plain)[HIGH]) < 0.3 * rms(plain[HIGH])
    pipeline = make_ilc(FIVE, mask=HIGH)
    plain, kept = (
        results.power_spectra(pipeline, pipeline.fit_transform(MAPS + d), bins=8)[1]
        for d in (0, 3362 * X)
    )
    assert_allclose(kept, plain, rtol=0.2)


def test_results_know_each_channels_footprint_and_unit():
    gaps, shares = np.where((Z > 0.4) & (np.c_[:5][..., None] > 2), np.nan, 0), []
    for units in ("uK_CMB", ["uK_CMB"] * 4 + ["MJy/sr"]):
        scale = Instrument(FIVE.frequencies, 0, units=units).response("cmb")
        survey = Instrument(FIVE.frequencies, FIVE.beams, 30 * scale, units)
        pipeline = make_gilc(survey, fields="EB", footprints="each")
        pipeline.fit((SKY.total[:, 1:] + gaps) * scale[:, None, None])
        shares.append(
            results.transfer_function(
                pipeline, bins=[8, 25], n_draws=1, random_state=0
            )[1]
        )
    assert_allclose(*shares, rtol=0.05)
    pipeline = make_gilc(FIVE, footprints="each")
    output = pipeline.fit_transform(MAPS + gaps[:, 0])
    assert_array_equal(
        np.isnan(results.local_resolution(pipeline, 16)), np.isnan(output)
    )


def test_the_written_beams_are_the_output_beam(tmp_path):
    pipeline = make_gilc(FIVE, fields="TEB").fit(SKY.total)
    save_pipeline(tmp_path / "p.gilc", pipeline)
    write_sky(tmp_path / "in.fits", SKY.total, FIVE)
    names = [str(tmp_path / name) for name in ("p.gilc", "in.fits", "out.fits")]
    assert main(["apply", *names[:2], "--output", names[2], "--quiet"]) == 0
    table, beam = fits.getdata(names[2], "BEAMS"), results.output_beam(pipeline)
    written = [table[name] for name in table.names if name[0] in "BP"]
    assert_allclose(written, [*beam[:, 0], *beam[:, 1]], rtol=1e-6)


def test_tune_takes_a_fixed_number_of_modes(tmp_path):
    text = '[output]\nfolder = "out"\n[rank]\nn_modes = 2\n'
    for ghz, fwhm, values in zip(FIVE.frequencies, FIVE.beams, MAPS, strict=True):
        write(tmp_path / f"{ghz}.fits", values)
        text += f"[[channels]]\nfrequency = {ghz}\nbeam = {fwhm}\ndepth = 30\n"
        text += f'map = "{ghz}.fits"\n'
    (tmp_path / "run.toml").write_text(text)
    files = [str(tmp_path / "run.toml"), "--output", str(tmp_path / "tuned.toml")]
    assert main(["tune", *files, "--skies", "1", "--quiet"]) == 0
    assert "ilc_bias" in (tmp_path / "tuned.toml").read_text()
