"""Polarised foregrounds: a LiteBIRD simulation, the PySM maps, and real WMAP data."""

import healpy as hp
import numpy as np
from common import above, at_output_beam, options, rms

from gilc_sklearn import Instrument, NeedletTransform, make_gilc, read_mask, read_sky
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.plotting import plot_maps

args = options(__doc__, nside=128, data=True)


def compare(title, instrument, observed, foregrounds, channel, **settings):
    """Print the error in Q and U at |b| > 20°, and return the default's maps."""
    high = above(20, hp.get_nside(observed[0, 0]))
    for name, threshold in {"CMB subtraction": "full", "GILC": "aic"}.items():
        pipe = make_gilc(
            instrument, fields="TEB", threshold=threshold, n_jobs=-1, **settings
        )
        output = pipe.fit_transform(observed)[channel]
        truth = at_output_beam(pipe, foregrounds)[channel]
        error, level = (rms(maps[1:], high).mean() for maps in (output - truth, truth))
        print(
            f"{title}, {instrument.names[channel]}, {name}: {error:.3f} on {level:.2f} µK"
        )
    return {
        f"{title}: true Q": truth[1],
        "Recovered Q": output[1],
        "Error": output[1] - truth[1],
    }


litebird = Instrument.preset("litebird")
sky = make_sky(litebird, args.nside, fields="TEB", random_state=0)
maps = compare("LiteBIRD", litebird, sky.total, sky.foregrounds, 6, output_fwhm=70.5)
plot_maps(maps, unit="µK at 100 GHz").savefig(args.output / "litebird.png")

# PySM's own foregrounds, under our CMB and noise.
three = Instrument([30, 100, 353], beams=0, depths=[20, 5, 20])
pysm = sum(
    np.asarray(
        read_sky(
            [
                args.data / f"pysm2/check{name}_{ghz}p0_64.fits"
                for ghz in (30, 100, 353)
            ],
            three,
            fields="TEB",
        )
    )
    for name in ("1therm", "2synch", "3spinn", "4freef")
)
rest = make_sky(three, 64, fields="TEB", random_state=0).component("cmb", "noise")
compare("PySM", three, pysm + rest, pysm, 1, output_fwhm=120)

# Real V and W. Their pixels are far larger than their beams, and the depth is a guess.
wmap = Instrument([60.8, 93.5], beams=0, depths=400, names=["V", "W"])
paths = [
    args.data / f"wmap7_iqu/wmap_band_iqumap_r9_7yr_{b}_v4_udgraded32.fits"
    for b in "VW"
]
real = read_sky(paths, wmap, fields="TEB", units="mK_CMB")
pipe = make_gilc(wmap, fields="TEB", output_fwhm=300, ell_peaks=[0, 16, 64])
output, smoothed = pipe.fit_transform(real), at_output_beam(pipe, real)
kept = (
    read_mask(
        args.data / "wmap7_iqu/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"
    )
    > 0
)
for name, region in {"in the Galactic mask": ~kept, "outside it": kept}.items():
    before, after = (rms(m[0, 1:], region).mean() for m in (smoothed, output))
    print(f"WMAP V, Q and U {name}: {before:.1f} µK in, {after:.1f} µK out")
maps = {"WMAP V: input Q": smoothed[0, 1], "Foreground Q": output[0, 1]}
plot_maps(maps, unit="µK", limits=dict.fromkeys(maps, 10)).savefig(
    args.output / "wmap_q.png"
)

# E-to-B leakage: cut a sky that has no B, and see how much B the needlets find.
lmax, mask = 2 * args.nside, above(20, args.nside)
pair = Instrument([100, 143], beams=60 * 128 / args.nside)
cmb = make_sky(pair, args.nside, fields="TEB", random_state=0).cmb[0]
pure_e = hp.alm2map(hp.map2alm(cmb, lmax) * np.array([[0], [1], [0]]), args.nside)[1:]
noise = np.random.default_rng(0).normal(size=(2, *pure_e.shape))
needlets = NeedletTransform(pair, fields="EB", mask=mask).fit(noise)
found = needlets.transform([pure_e, pure_e]).alms()[0, 1]
zeros = hp.map2alm([0 * mask, *(pure_e * mask)], lmax)[2]
for latitude in (20, 25, 30):
    region = above(latitude, args.nside)
    e_mode = rms(hp.alm2map(hp.map2alm(cmb, lmax)[1], args.nside), region)
    before, after = (
        rms(hp.alm2map(b, args.nside), region) / e_mode for b in (zeros, found)
    )
    print(
        f"B over E at |b| > {latitude}°: {before:.2%} with zeros, {after:.2%} corrected"
    )
