"""When regions, shared weights, moments, tracers and splits help, and when they do not.

Every figure is an rms at |b| > 20°, over that of the plain needlet ILC.
"""

import healpy as hp
import numpy as np
from common import above, rms
from skies import PYSM_NSIDE as NSIDE
from skies import pysm_foregrounds

from gilc_sklearn import Emission, Instrument, equal_area_regions, make_gilc, make_ilc
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.results import output_alms

HIGH, FWHM = above(20, NSIDE), 120


def errors(instrument, foregrounds, cmb, noise, **settings):
    """Return each field's foregrounds and noise in the CMB map, and their sum."""
    pipe = make_ilc(instrument, output_fwhm=FWHM, n_jobs=-1, **settings)
    pipe.fit(foregrounds + cmb + noise)
    left, noise = (
        np.array([hp.alm2map(a, NSIDE) for a in np.atleast_2d(output_alms(pipe, part))])
        for part in (foregrounds, noise)
    )
    return rms(np.array([left, noise, left + noise]), HIGH).T


def show(name, ratios):
    print(
        f"{name:48}", " | ".join(" ".join(f"{r:5.2f}" for r in row) for row in ratios)
    )


def polarised():
    instrument = Instrument.preset("litebird")
    foregrounds = pysm_foregrounds(instrument, "EB")
    sky, other = (
        make_sky(instrument, NSIDE, fields="EB", random_state=s) for s in (0, 1)
    )
    maps = foregrounds + sky.cmb + sky.noise

    gnilc = make_gilc(instrument, fields="EB", output_fwhm=300).fit_transform(maps)
    low, high = np.hypot(*gnilc[[7, -1]].swapaxes(0, 1))  # 119 and 402 GHz
    laws = ("dust", "synchrotron", "dust_beta")
    variants = {
        "Ten regions by a GNILC ratio": {"regions": equal_area_regions(high / low, 10)},
        "Ten regions by GNILC's brightness": {"regions": equal_area_regions(high, 10)},
        "Weights shared by E and B": {"shared": "EB"},
        "Weights shared by Q and U": {"shared": "QU"},
        "Two laws and their moments in β": {"deproject": (*laws, "synchrotron_beta")},
        "The same, with 0.02 of synchrotron's moment": {
            "deproject": (*laws, Emission("synchrotron_beta", residual=0.02))
        },
        "The same, with dust's second moment": {
            "deproject": (*laws, "synchrotron_beta", "dust_beta_beta")
        },
        "Splits": {"splits": (maps + other.noise, maps - other.noise)},
    }
    print("Foregrounds, noise and both, for LiteBIRD on PySM: E | B")
    parts = instrument, foregrounds, sky.cmb, sky.noise
    plain = errors(*parts, fields="EB")
    for name, settings in variants.items():
        show(name, errors(*parts, fields="EB", **settings) / plain)


def gas_tracer(frequencies, depths):
    """Add a map that follows the dust, though not in proportion."""
    instrument = Instrument(frequencies, 60, depths)
    sky = make_sky(instrument, NSIDE, random_state=0)
    parts = pysm_foregrounds(instrument), sky.cmb, sky.noise
    gas = np.abs(pysm_foregrounds(Instrument([857], 60))) ** 0.9
    units = ["uK_CMB"] * len(depths) + ["tracer"]
    joined = Instrument([*frequencies, 1.42], 60, units=units)
    more = (
        np.vstack([p, share * gas]) for p, share in zip(parts, (1, 0, 0), strict=True)
    )
    ratios = errors(joined, *more, mask=HIGH) / errors(instrument, *parts, mask=HIGH)
    show(f"T with a gas tracer and {len(depths)} channels", ratios)


def hot_clusters():
    """Find how much of a hot cluster's y a map keeps, for each assumed temperature."""
    planck = Instrument.preset("planck_bluebook")
    sky = make_sky(planck, NSIDE, random_state=0)
    shape = hp.smoothing(np.random.default_rng(0).normal(size=HIGH.size), np.radians(5))
    for assumed in (None, 5):
        law = Emission("sz", temperature=assumed)
        pipe = make_ilc(planck, preserve=law, output_fwhm=FWHM).fit(sky.total)
        exact = pipe.transform(np.outer(planck.response(law), shape)).std()
        for true in (1, 5, 10):
            hot = np.outer(planck.response(Emission("sz", temperature=true)), shape)
            kept = pipe.transform(hot).std() / exact
            print(f"Assuming {assumed or 0} keV, gas at {true} keV keeps {kept:.0%}")


polarised()
gas_tracer([100, 143], [68, 43])
gas_tracer([70, 100, 143, 217, 353], [179, 68, 43, 65, 200])
hot_clusters()
