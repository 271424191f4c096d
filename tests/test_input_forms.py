"""The same sky in another form gives the same result, and bad input a clear error."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from helpers import PLANCK, band_limited, mismatch, rms
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from gilc_sklearn import (
    GILCWarning,
    Instrument,
    MultiDimILC,
    NeedletTransform,
    make_gilc,
    make_ilc,
)
from gilc_sklearn._pixels.healpix_window import pixel_window
from gilc_sklearn.datasets import make_sky


def subset(channels):
    return Instrument(
        PLANCK.frequencies[channels],
        np.take(PLANCK.beams, channels),
        PLANCK.depths[channels],
    )


def refit(fitted, maps, **params):
    return (
        clone(fitted)
        .set_params(**{f"needlets__{k}": v for k, v in params.items()})
        .fit_transform(maps)
    )


@pytest.fixture(scope="module")
def expected(sky, fitted):
    return fitted.transform(sky.total)


@pytest.mark.parametrize(
    "units", ["K_CMB", "MJy/sr", ["mK_RJ"] * 4 + ["K_CMB"] * 3 + ["Jy/sr"] * 2]
)
def test_units(sky, fitted, expected, units):
    factor = Instrument(PLANCK.frequencies, 0, units=units).response("cmb")
    instrument = Instrument(
        PLANCK.frequencies, PLANCK.beams, PLANCK.depths * factor, units
    )
    found = refit(fitted, sky.total * factor[:, None], instrument=instrument)
    assert mismatch(found / factor[:, None], expected) < 1e-7


def test_channel_order(sky, fitted, expected):
    order = [4, 8, 0, 2, 7, 1, 6, 3, 5]
    assert (
        mismatch(
            refit(fitted, sky.total[order], instrument=subset(order)), expected[order]
        )
        < 1e-7
    )


def test_nested(sky, fitted, expected):
    nested = clone(fitted).set_params(needlets__nest=True)
    assert_array_equal(
        nested.fit_transform(hp.reorder(sky.total, r2n=True)),
        hp.reorder(expected, r2n=True),
    )
    assert_array_equal(
        nested["rank"].rank_maps(8), hp.reorder(fitted["rank"].rank_maps(8), r2n=True)
    )


@pytest.mark.parametrize(
    "form",
    [
        lambda m: m.astype(">f8"),
        np.asfortranarray,
        list,
        np.ma.array,
        np.ndarray.tolist,
    ],
)
def test_layouts(sky, fitted, expected, form):
    maps = form(sky.total.copy())
    assert_array_equal(refit(fitted, maps), expected)
    assert_array_equal(maps, sky.total)


def test_output_has_the_shape_of_the_input(sky, fitted, expected):
    assert_array_equal(refit(fitted, sky.total[None]), expected[None])


def test_three_channels_are_not_taken_for_stokes_maps(sky):
    channels = [0, 3, 6]
    first = make_gilc(subset(channels)).fit_transform(sky.total[channels])
    rolled = np.roll(channels, 1)
    second = make_gilc(subset(rolled)).fit_transform(sky.total[rolled])
    assert mismatch(second, np.roll(first, 1, axis=0)) < 1e-8
    assert mismatch(first, sky.foregrounds[channels]) < 0.2


@pytest.mark.slow
def test_float32_keeps_faint_channels_beside_bright_ones():
    # Bands above ℓ = 512 are the ones held in float32.
    instrument = subset([3, 4, 5, 6, 7, 8])
    sky = make_sky(instrument, 256, lmax=600, random_state=0, dtype=np.float32)
    pipeline = make_gilc(instrument, lmax=600, n_iter=0, ell_peaks=[0, 64, 600])
    single, double = (
        pipeline.fit_transform(sky.total.astype(kind)) for kind in (np.float32, float)
    )
    assert single.dtype == np.float32
    assert (rms(single - double) < 0.01 * rms(sky.noise)).all()


def test_different_nsides_join_in_harmonic_space():
    (fine,) = band_limited(np.random.default_rng(0), 512, 1, lmax=32)
    maps = [hp.ud_grade(fine, nside) for nside in (16, 64)]
    other = [maps[0] * np.linspace(1, 2, maps[0].size), maps[1]]
    needlets = NeedletTransform(lmax=32, output_fwhm=0).fit(other)
    joined = needlets.inverse_transform(needlets.transform(maps))
    ratio = pixel_window(64, 32) / pixel_window(16, 32)
    expected = hp.alm2map(hp.almxfl(hp.map2alm(maps[0], 32, iter=5), ratio), 64)
    assert mismatch(joined[0], expected) < 3e-3
    assert joined[0].std() == pytest.approx(maps[1].std(), rel=0.005)


@pytest.mark.parametrize("nside", [16, 128, 512, 2048])
def test_pixel_windows_are_the_official_ones(data, nside):
    official = hp.read_cl(data / f"pixel_windows/pixel_window_n{nside:04}.fits")[0]
    assert np.abs(pixel_window(nside, official.size - 1) - official).max() < 1e-3


def changed(maps, channel, values):
    maps = maps.copy()
    maps[channel] = values
    return maps


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m[:, :-1], "12287 pixels"),
        (lambda m: m[:8], "8 channels, but the instrument has 9"),
        (lambda m: m.T, "transposed"),
        (lambda m: m[0], "must be one sky"),
        (lambda m: m + 0j, "real numbers"),
        (lambda m: m * u.s, "unit 's' is unknown"),
        (lambda m: changed(m, 3, 7), "100GHz is constant"),
        (lambda m: changed(m, 3, m[1]), "44GHz and 100GHz are duplicates"),
        (lambda m: changed(m, 3, np.nan), "leave no sky"),
    ],
)
def test_bad_maps(sky, spoil, message):
    with pytest.raises(ValueError, match=message):
        make_gilc(PLANCK).fit(spoil(sky.total))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"threshold": 1}, "above 1"),
        ({"threshold": "AIC"}, "'aic'"),
        ({"threshold": [2, 3, 4]}, "3 entries but there are 2"),
        ({"lmax": 96}, "nside 32 can hold"),
        ({"method": "projection"}, "Did you mean 'projected'"),
        ({"gain": "weiner"}, "Did you mean 'wiener'"),
        ({"deproject": ("cmb", "cmb")}, "linearly dependent"),
        ({"deproject": ([1, 2],)}, "each of the 9 channels"),
        ({"deproject": "tsz"}, "Did you mean 'sz'"),
        ({"ell_peaks": [0, 40, 20]}, "rising"),
        ({"ell_peaks": [0, 64, 128]}, "holds no multipole"),
        ({"windows": np.ones((2, 65))}, "add up to 1"),
        ({"ilc_bias": -0.1}, "ilc_bias"),
        ({"fwhm": 10}, "too few"),
        ({"output_fwhm": np.nan}, "output_fwhm"),
        ({"weighting": [1, 2]}, "weight for each"),
        ({"mask": np.full(12, 255)}, "between 0"),
        ({"fields": "TEB"}, "must be one sky"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"nuisance": np.ones((9, 65))}, "Spectra"),
    ],
)
def test_bad_parameters(sky, params, message):
    with pytest.raises(ValueError, match=message):
        make_gilc(PLANCK, **params).fit(sky.total)


def test_a_threshold_needs_a_noise_model(sky):
    with pytest.raises(ValueError, match="needs a noise model"):
        make_gilc(Instrument(PLANCK.frequencies, PLANCK.beams)).fit(sky.total)


def test_more_constraints_than_channels(sky):
    with pytest.raises(ValueError, match=r"4 constraints, but band 0 .* only 3"):
        make_ilc(
            subset([0, 1, 2]), preserve="cmb", deproject=("sz", "dust", "freefree")
        ).fit(sky.total[:3])


def test_an_inaccurate_lmax_warns(sky):
    with pytest.warns(GILCWarning, match="at most 80"):
        NeedletTransform(PLANCK, lmax=95).fit(sky.total)


def test_transform_refuses_what_was_not_fitted(sky, fitted):
    with pytest.raises(ValueError, match="fitted on"):
        fitted.transform(hp.ud_grade(sky.total, 16))
    holed = sky.total.copy()
    holed[2, :5] = hp.UNSEEN
    with pytest.raises(ValueError, match="70GHz of X has 5 bad pixels"):
        fitted.transform(holed)
    with pytest.raises(ValueError, match="differ from"):
        fitted[1:].transform(NeedletTransform(PLANCK).fit_transform(sky.total))


def test_steps_out_of_order(sky):
    with pytest.raises(TypeError, match="after NeedletTransform"):
        MultiDimILC().fit(sky.total)
    with pytest.raises(TypeError, match="after SignalSubspaceRank"):
        make_pipeline(NeedletTransform(), MultiDimILC()).fit(sky.total)
    with pytest.raises(TypeError, match="Did you mean 'threshold'"):
        make_gilc(PLANCK, treshold=2)


def test_a_job_too_large_for_memory_is_refused_with_the_estimate():
    huge = np.broadcast_to(np.float32(1), (500, 12 * 8192**2))
    with pytest.raises(MemoryError, match=r"500 channels at nside 8192 .* about \d+"):
        make_gilc().fit(huge)
