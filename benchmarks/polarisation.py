"""Polarised foregrounds: a LiteBIRD simulation, the PySM maps, and real WMAP data."""

import healpy as hp
import numpy as np
from common import above, at_output_beam, rms
from skies import DATA

from gilc_sklearn import Instrument, NeedletTransform, make_gilc, read_mask, read_sky
from gilc_sklearn.datasets import cmb_spectrum, make_sky
from gilc_sklearn.noise import Spectra

NSIDE = 128


def compare(title, instrument, observed, foregrounds, channel, fwhm):
    """Print the error in Q and U at |b| > 20°."""
    high = above(20, hp.get_nside(observed[0, 0]))
    for name, settings in {
        "CMB subtraction": {"threshold": "full"},
        "default": {},
        "adaptive": {"adaptive": True},
    }.items():
        pipe = make_gilc(
            instrument, fields="TEB", output_fwhm=fwhm, n_jobs=-1, **settings
        )
        output = pipe.fit_transform(observed)[channel]
        truth = at_output_beam(pipe, foregrounds)[channel]
        error, level = (rms(maps[1:], high).mean() for maps in (output - truth, truth))
        print(f"{title} at 100 GHz, {name}: error {error:.3f} on {level:.2f} µK")


def litebird():
    instrument = Instrument.preset("litebird")
    sky = make_sky(instrument, NSIDE, fields="TEB", random_state=0)
    compare("LiteBIRD", instrument, sky.total, sky.foregrounds, channel=6, fwhm=70.5)


def pysm():
    """PySM's own foregrounds, under our CMB and Planck's noise."""
    instrument, foregrounds = Instrument([30, 100, 353], 0, depths=[180, 68, 200]), 0
    for name in ("1therm", "2synch", "3spinn", "4freef"):
        paths = [DATA / f"pysm2/check{name}_{f}p0_64.fits" for f in (30, 100, 353)]
        foregrounds += np.asarray(read_sky(paths, instrument, fields="TEB"))
    sky = make_sky(instrument, 64, fields="TEB", random_state=0)
    observed = foregrounds + sky.component("cmb", "noise")
    compare("PySM", instrument, observed, foregrounds, channel=1, fwhm=120)


def wmap():
    """Real V and W, whose pixels are far larger than their beams."""
    instrument = Instrument([60.8, 93.5], beams=0, depths=400)  # the depth is a guess
    folder, ending = DATA / "wmap7_iqu", "v4_udgraded32.fits"
    paths = [folder / f"wmap_band_iqumap_r9_7yr_{band}_{ending}" for band in "VW"]
    sky = read_sky(paths, instrument, fields="TEB", units="mK_CMB")
    # Deprojecting the CMB from two channels would leave only V − W, in which polarised
    # foregrounds nearly cancel. As a nuisance, it weighs only where it is strong.
    cmb = Spectra(cmb_spectrum(64)[:3, None, None] * np.ones((2, 2, 1)))
    pipe = make_gilc(
        instrument,
        fields="TEB",
        output_fwhm=300,
        deproject=(),
        nuisance=cmb,
        threshold=2,
    )
    output, smoothed = pipe.fit_transform(sky), at_output_beam(pipe, sky)
    kept = read_mask(folder / f"wmap_temperature_analysis_mask_r9_7yr_{ending}") > 0
    for name, region in {"in the Galactic mask": ~kept, "outside it": kept}.items():
        before, after = (rms(m[0, 1:], region).mean() for m in (smoothed, output))
        print(f"WMAP V, Q and U {name}: {before:.1f} µK in, {after:.1f} µK out")


def leakage():
    """Cut the CMB's E and B apart at |b| < 20°, and see what B the needlets find."""
    nside, lmax, mask = NSIDE, 2 * NSIDE, above(20, NSIDE)
    instrument = Instrument([100], beams=60 * 128 / nside)
    cmb = make_sky(instrument, nside, fields="TEB", random_state=0).cmb[0]
    alms = hp.map2alm(cmb, lmax)
    pure = np.array([hp.alm2map(alms * np.eye(3)[:, [f]], nside) for f in (1, 2)])
    needlets = NeedletTransform(fields="EB", mask=mask)
    from_e, from_b = needlets.fit_transform(pure[:, 1:]).alms()[:, 1]
    zeros = hp.map2alm(pure[0] * mask, lmax)[2]
    maps = [hp.alm2map(a, nside) for a in (*alms[1:], zeros, from_e, from_b - alms[2])]
    for latitude in (20, 25, 30):
        e, b, before, after, lost = rms(np.array(maps), above(latitude, nside))
        print(
            f"|b| > {latitude}°: B over E is {before / e:.2%} with zeros and "
            f"{after / e:.2%} corrected; true B changes by {lost / b:.0%}"
        )


litebird()
pysm()
wmap()
leakage()
