"""Bandpowers against healpy, the truth of simulations, and their own scatter."""

from functools import cache

import healpy as hp
import numpy as np
import pytest
import sacc
from helpers import TRIO, above, beam
from numpy.testing import assert_allclose

from gilc_sklearn import ComponentUnion, Instrument, make_gilc, make_ilc
from gilc_sklearn.datasets import cmb_spectrum, make_sky
from gilc_sklearn.results import bandpowers

NSIDE, LMAX = 16, 32
ELL, EDGES = np.arange(LMAX + 1), [4, 10, 16, 22, 28]
WIDE = Instrument([100, 143], [240, 120], 10)
HEALPY_ORDER = ["TT", "EE", "BB", "TE", "EB", "TB"]
CUT = {"mask": above(20, NSIDE), "apodisation": 25, "bins": EDGES}


@cache
def unchanged():
    """A pipeline that returns its input."""
    maps = make_sky(WIDE, NSIDE, fields="TEB", random_state=0).total
    options = {"threshold": "full", "deproject": (), "ilc_bias": 0, "n_iter": 3}
    return make_gilc(WIDE, fields="TEB", **options).fit(maps)


def observed(alms):
    widths = np.radians(np.array(WIDE.beams) / 60)
    return np.array([hp.alm2map(alms.copy(), NSIDE, fwhm=fwhm) for fwhm in widths])


def cmb(seed, spectra=None):
    np.random.seed(seed)  # noqa: NPY002 (healpy knows no other)
    return hp.synalm(cmb_spectrum(LMAX) if spectra is None else spectra, new=True)


def test_on_the_full_sky_all_six_are_those_of_healpy():
    alms = cmb(0)
    found = bandpowers(unchanged(), observed(alms), bins=1)
    expected = hp.alm2cl(alms) * ELL * (ELL + 1) / (2 * np.pi)
    for pair, spectrum in zip(HEALPY_ORDER, expected[:, 2:], strict=True):
        assert_allclose(
            found.spectrum(pair, *WIDE.names), spectrum, atol=1e-3 * abs(spectrum).max()
        )


@pytest.mark.parametrize("purify", [False, True])
def test_windows_give_the_mean_and_the_covariance_gives_the_scatter(purify):
    theory = cmb_spectrum(LMAX)
    theory[2] = 0.3 * theory[1]
    pairs, name = ["TT", "EE", "BB", "TE", "TB", "EB"], WIDE.names[0]
    runs = [
        bandpowers(
            unchanged(), observed(cmb(s, theory)), maps=name, purify=purify, **CUT
        )
        for s in range(40)
    ]
    values = np.array([np.concatenate([r.spectrum(p) for p in pairs]) for r in runs])
    expected = [
        sum(
            runs[0].window(pair, source=source) @ cl
            for source, cl in zip(HEALPY_ORDER, theory, strict=False)
        )
        for pair in pairs
    ]
    pulls = (values.mean(0) - np.concatenate(expected)) / values.std(0) * np.sqrt(40)
    assert np.abs(pulls).max() < 3.5
    stated = np.mean([np.diag(run.covariance(pairs)) for run in runs], axis=0)
    ratios = np.sqrt((values.var(0, ddof=1) / stated).reshape(6, -1).mean(axis=1))
    assert_allclose(ratios, 1, atol=0.25)
    assert np.linalg.eigvalsh(runs[0].covariance(pairs)).min() > 0


def test_purified_b_holds_no_e():
    maps = observed(cmb(1) * [[1], [1], [0]])
    plain, pure = (
        bandpowers(unchanged(), maps, maps=WIDE.names[0], purify=purify, **CUT)
        for purify in (False, True)
    )
    assert abs(pure.spectrum("BB")).max() < 1e-3 * abs(plain.spectrum("BB")).max()
    assert not pure.window("BB", source="EE").any()


def test_splits_and_draws_both_take_the_noise_out():
    a, b = (make_sky(WIDE, NSIDE, fields="TEB", random_state=s).noise for s in (1, 2))
    name, options = WIDE.names[1], {"bins": [2, 33], "random_state": 0}
    level = 2 * (10 * np.pi / 10800) ** 2 / beam(120, LMAX) ** 2
    raw = bandpowers(unchanged(), a, **options)
    expected = raw.window("EE", name) @ level
    assert raw.spectrum("EE", name) == pytest.approx(expected, rel=0.15)
    drawn = bandpowers(unchanged(), a, noise_draws=4, **options)
    assert abs(drawn.spectrum("EE", name)) < 0.15 * expected
    crossed = bandpowers(unchanged(), [a, b], bins=1).spectrum("TT", name)
    exact = hp.anafast(a[1, 0], b[1, 0], lmax=LMAX) / beam(120, LMAX) ** 2
    assert_allclose(crossed, (exact * ELL * (ELL + 1) / (2 * np.pi))[2:], rtol=0.02)


def test_components_are_crossed_and_read_back_from_sacc(tmp_path):
    maps = make_sky(TRIO, NSIDE, fields="TEB", random_state=0).total
    union = ComponentUnion(
        make_gilc(TRIO, fields="TEB"), {"cmb": {"preserve": "cmb"}}
    ).fit(maps)
    found = bandpowers(union.pipelines_, maps, maps=["143GHz", "cmb"], **CUT)
    found.write_sacc(tmp_path / "spectra.fits")
    file = sacc.Sacc.load_fits(str(tmp_path / "spectra.fits"))
    ell, cl, covariance, index = file.get_ell_cl(
        "cl_0e", "143GHz_s0", "cmb_s2", return_cov=True, return_ind=True
    )
    to_d, key = ell * (ell + 1) / (2 * np.pi), ("TE", "143GHz", "cmb")
    assert_allclose(cl * to_d, found.spectrum(*key))
    assert_allclose(covariance * np.outer(to_d, to_d), found.covariance([key]))
    assert_allclose(
        (file.get_bandpower_windows(index).weight * to_d).T, found.window(*key)
    )
    assert file.mean.size == 21 * 4
    with pytest.raises(FileExistsError):
        found.write_sacc(tmp_path / "spectra.fits")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": above(20, NSIDE), "purify": True}, "needs a smooth mask"),
        ({"mask": np.zeros(12)}, "leaves no observed sky"),
        ({"maps": ["dust"]}, "unknown"),
        ({"apodisation": -1}, "apodisation must be"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        bandpowers(unchanged(), observed(cmb(0)), **options)


def test_pipelines_of_other_fields_are_refused():
    maps = observed(cmb(0))
    other = make_ilc(WIDE, fields="TEB", lmax=20).fit(
        maps + make_sky(WIDE, NSIDE, fields="TEB").noise
    )
    with pytest.raises(ValueError, match="the same pixels"):
        bandpowers({"a": unchanged(), "b": other}, maps)
