"""I, Q and U in and out, with weights for each of T, E and B."""

import healpy as hp
import numpy as np
import pytest
from helpers import above, at_output_beam, mismatch, random_alm, rms
from numpy.testing import assert_allclose, assert_array_equal

from gilc_sklearn import Instrument, NeedletTransform, make_gilc, make_ilc, read_sky
from gilc_sklearn.datasets import make_sky

LITEBIRD = Instrument.preset("litebird")


@pytest.fixture(scope="module")
def polarised():
    return make_sky(LITEBIRD, 32, fields="TEB", random_state=0)


def spin_alms(seed, lmax=64):
    alms = random_alm(np.random.default_rng(seed), lmax, 3)
    alms[1:, hp.Alm.getlm(lmax)[0] < 2] = 0
    return alms


def test_e_and_b_are_healpys():
    alms = [spin_alms(seed) for seed in (0, 1)]
    maps = np.array([hp.alm2map(alm, 32) for alm in alms])
    needlets = NeedletTransform(fields="TEB", n_iter=5)
    coefficients = needlets.fit_transform(maps)
    assert_allclose(coefficients.alms(), alms, atol=1e-5)
    assert mismatch(needlets.inverse_transform(coefficients), maps) < 1e-6


def test_fields_are_separated_independently(polarised):
    def run(fields, stokes):
        return make_gilc(LITEBIRD, fields=fields, ilc_bias=0.1).fit_transform(
            polarised.total[:, stokes]
        )

    whole = run("TEB", slice(None))
    assert mismatch(whole[:, 0], run("T", 0)) < 1e-7
    assert mismatch(whole[:, 1:], run("EB", slice(1, None))) < 1e-7


def test_a_foreground_in_e_alone_has_no_rank_in_b():
    instrument = Instrument([30, 70, 100, 143], beams=0, depths=[50, 30, 40, 60])
    pure_e = hp.alm2map(spin_alms(0) * [[0], [1], [0]], 32)[1:]
    foregrounds = np.multiply.outer([4, 3, 1, -2], pure_e)
    noise = make_sky(instrument, 32, fields="EB", random_state=0).noise
    pipeline = make_gilc(instrument, fields="EB")
    assert mismatch(pipeline.fit_transform(foregrounds + noise), foregrounds) < 0.03
    ranks = pipeline["rank"].rank_maps(4)
    assert_array_equal(ranks[0], 1)
    assert_array_equal(ranks[1], 0)
    # The noise is drawn at √2 times the depths, which the default model must match.
    assert pipeline["rank"].eigenvalues_[-1][1].mean() == pytest.approx(1, abs=0.05)


def test_litebird_beats_cmb_subtraction():
    sky, errors = make_sky(LITEBIRD, 64, fields="EB", random_state=0), []
    for threshold in ("aic", "full"):
        pipeline = make_gilc(LITEBIRD, fields="EB", threshold=threshold)
        error = pipeline.fit_transform(sky.total) - at_output_beam(
            pipeline, sky.foregrounds
        )
        errors.append(rms(error[6][:, above(20, 64)]).mean())
    assert errors[0] < 0.9 * errors[1]


def test_the_ilc_returns_stokes_maps_of_the_cmb(polarised):
    pipeline = make_ilc(LITEBIRD, fields="TEB", output_fwhm=120).fit(polarised.total)
    assert (
        mismatch(
            pipeline.transform(polarised.cmb),
            at_output_beam(pipeline, polarised.cmb)[-1],
        )
        < 1e-3
    )


def test_a_cut_turns_little_e_into_b_and_keeps_most_b():
    kept, inside = above(20, 32), above(30, 32)
    alms = np.array([hp.almxfl(alm, hp.gauss_beam(0.07, 64)) for alm in spin_alms(0)])
    pure_e, pure_b = (hp.alm2map(alms * np.eye(3)[:, [field]], 32) for field in (1, 2))
    needlets = NeedletTransform(fields="EB", mask=kept).fit([pure_e[1:], pure_b[1:]])
    found = needlets.transform([pure_e[1:], pure_b[1:]]).alms()[:, 1]
    leaked, passed, naive, true = (
        hp.alm2map(b, 32)[inside]
        for b in (*found, hp.map2alm(pure_e * kept, 64)[2], alms[2])
    )
    assert rms(leaked) < 0.1 * rms(naive)
    assert mismatch(passed, true) < 0.25


def test_values_under_the_mask_do_not_reach_polarisation(polarised):
    kept = above(20, 32)
    pipeline = make_gilc(
        Instrument([40, 100, 402], 30, 20), fields="TEB", mask=kept, threshold="full"
    )
    maps = polarised.total[[0, 6, 14]]
    assert_array_equal(
        pipeline.fit_transform(maps),
        pipeline.fit_transform(np.where(kept, maps, np.nan)),
    )


def test_pysm_foregrounds_are_recovered(data):
    instrument = Instrument([30, 100, 353], beams=0, depths=[20, 5, 20])
    truth = sum(
        np.asarray(
            read_sky(
                [data / f"pysm2/check{name}_{ghz}p0_64.fits" for ghz in (30, 100, 353)],
                instrument,
                fields="TEB",
            )
        )
        for name in ("1therm", "2synch")
    )
    rest = make_sky(instrument, 64, fields="TEB", random_state=0).component(
        "cmb", "noise"
    )
    pipeline = make_gilc(instrument, fields="TEB", output_fwhm=120)
    assert (
        mismatch(pipeline.fit_transform(truth + rest), at_output_beam(pipeline, truth))
        < 0.15
    )


def test_gaussian_beams_on_e_and_b_are_healpys():
    def seen(fwhm):
        alms = hp.smoothalm(spin_alms(0, 32), np.radians(fwhm / 60), inplace=False)
        return hp.alm2map(alms, 16)

    instrument = Instrument([27, 93], [400, 30])
    needlets = NeedletTransform(instrument, fields="TEB", output_fwhm=300, n_iter=8)
    found = needlets.inverse_transform(needlets.fit_transform([seen(400), seen(30)]))
    assert mismatch(found, [seen(300)] * 2) < 1e-6
    wide, sharp = make_sky(instrument, 16, fields="TEB", random_state=0).cmb
    cmb = needlets.inverse_transform(needlets.transform([wide, sharp]))
    assert mismatch(cmb[0], cmb[1]) < 1e-6
