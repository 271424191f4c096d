"""The five WMAP bands through the pipeline, checked against Planck's SMICA CMB map."""

import healpy as hp
import numpy as np
from common import above, options, without_dipole

from gilc_sklearn import Instrument, make_gilc, read_sky
from gilc_sklearn.noise import White
from gilc_sklearn.plotting import plot_maps

BANDS = ["K", "Ka", "Q", "V", "W"]
# These maps were released smoothed to 1°, noise and all. The depth is a working guess.
WMAP = Instrument([22.8, 33.0, 40.7, 60.8, 93.5], beams=60, depths=400, names=BANDS)


def read_wmap(data):
    return read_sky(
        [data / f"wmap9/wmap_band_smth_imap_r7_9yr_{b}_v5.fits" for b in BANDS], WMAP
    )


def compare_with_smica(foregrounds, data):
    """Return each band's rms difference from (band − SMICA), and W's correlation."""
    smica = 1e6 * hp.read_map(
        data / "planck2015/CMB_I_SMICA_128_R2.00.fits", dtype=float
    )
    smica = hp.smoothing(smica, np.radians(np.sqrt(60**2 - 5**2) / 60), lmax=256)
    high = above(20, 128)
    differences = [
        without_dipole(
            ours - (hp.smoothing(band.astype(float), 0.0, lmax=256) - smica), high
        ).std()
        for ours, band in zip(foregrounds, read_wmap(data).maps, strict=True)
    ]
    pair = [without_dipole(values, high) for values in (foregrounds[4], smica)]
    return np.array(differences), np.corrcoef(pair)[0, 1]


if __name__ == "__main__":
    args = options(__doc__, data=True)
    sky, results = read_wmap(args.data), {}
    for name, settings in {
        "default": {},
        "adaptive": {"adaptive": True},
        "paper": {"method": "paper", "threshold": 1.25},
        "CMB subtraction": {"threshold": "full"},
    }.items():
        pipeline = make_gilc(WMAP, noise=White(smoothed=True), n_jobs=-1, **settings)
        results[name] = pipeline.fit_transform(sky)
        differences, correlation = compare_with_smica(results[name], args.data)
        print(
            f"{name:16} rms in µK: {differences.round(1)}  W × SMICA: {correlation:.3f}"
        )

    maps = {"W band": sky[4], "Its foregrounds": results["adaptive"][4]}
    maps["The rest"] = sky[4] - results["adaptive"][4]
    plot_maps(maps, unit="µK", limits=dict.fromkeys(maps, 200)).savefig(
        args.output / "wmap.png"
    )
