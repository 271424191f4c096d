"""Real maps against Planck's SMICA CMB map. Needs GILC_DATA."""

import healpy as hp
import numpy as np
from common import above
from skies import DATA

from gilc_sklearn import Instrument, make_gilc, read_bandpass, read_beam, read_sky
from gilc_sklearn.noise import White

BANDS = ["K", "Ka", "Q", "V", "W"]
# These maps were released smoothed to 1°, noise and all. The depth is a working guess.
WMAP = Instrument([22.8, 33.0, 40.7, 60.8, 93.5], beams=60, depths=400, names=BANDS)


def read_wmap():
    return read_sky(
        [DATA / f"wmap9/wmap_band_smth_imap_r7_9yr_{b}_v5.fits" for b in BANDS], WMAP
    )


def without_dipole(values, region):
    """Return a region's pixels, less their own monopole and dipole."""
    return hp.remove_dipole(np.where(region, values, hp.UNSEEN))[region]


def compare_with_smica(foregrounds):
    """Return each band's rms difference from (band − SMICA), and W's correlation."""
    smica = 1e6 * hp.read_map(
        DATA / "planck2015/CMB_I_SMICA_128_R2.00.fits", dtype=float
    )
    smica = hp.smoothing(smica, np.radians(np.sqrt(60**2 - 5**2) / 60), lmax=256)
    high = above(20, 128)
    differences = [
        without_dipole(
            ours - (hp.smoothing(band.astype(float), 0.0, lmax=256) - smica), high
        ).std()
        for ours, band in zip(foregrounds, read_wmap().maps, strict=True)
    ]
    pair = [without_dipole(values, high) for values in (foregrounds[4], smica)]
    return np.array(differences), np.corrcoef(pair)[0, 1]


def wmap_alone():
    for name, settings in {
        "default": {},
        "adaptive": {"adaptive": True},
        "paper": {"method": "paper", "threshold": 1.25},
        "CMB subtraction": {"threshold": "full"},
    }.items():
        pipeline = make_gilc(WMAP, noise=White(smoothed=True), n_jobs=-1, **settings)
        errors, correlation = compare_with_smica(pipeline.fit_transform(read_wmap()))
        print(f"{name:16} rms in µK: {errors.round(1)}  W × SMICA: {correlation:.3f}")


def with_planck_and_haslam():
    paths = [
        *(f"wmap9/wmap_band_smth_imap_r7_9yr_{band}_v5.fits" for band in BANDS),
        "planck2015/HFI_SkyMap_100_128_R2.00_RING.fits",
        "planck2015/HFI_SkyMap_857_128_R2.00_NESTED.fits",
        "radio/haslam408_gal_128.fits",
    ]
    planck = (100, 857)
    channels = {
        "frequencies": [*WMAP.frequencies, *planck, 0.408],
        "beams": [
            *WMAP.beams,
            *(
                read_beam(DATA / f"beams/Bl_T_R3.01_fullsky_{f}x{f}.fits")
                for f in planck
            ),
            56,
        ],
        # Haslam's stripes and sources are about 1 K on a degree. The beam is a guess.
        "depths": [*WMAP.depths, 68, 0.207, 60],
        "units": [*["uK_CMB"] * 6, "MJy/sr", "K_RJ"],
        "bandpasses": [
            *[None] * 5,
            *(
                read_bandpass(DATA / f"bandpasses/HFI_BANDPASS_F{f}_reformat.txt")
                for f in planck
            ),
            None,
        ],
    }
    smoothed = [*[True] * 5, False, False, True]

    for adaptive in (False, True):
        for count, title in {7: "seven maps", 8: "with Haslam's"}.items():
            instrument = Instrument(**{key: v[:count] for key, v in channels.items()})
            sky = read_sky(
                [DATA / path for path in paths[:count]], instrument, coordinates="G"
            )
            pipe = make_gilc(
                instrument,
                adaptive=adaptive,
                output_fwhm=60,
                noise=White(smoothed=smoothed[:count]),
            )
            differences, _ = compare_with_smica(pipe.fit_transform(sky)[:5])
            print(
                f"adaptive={adaptive}, {title}: Q, V, W in µK",
                np.round(differences[2:], 1),
            )


if __name__ == "__main__":
    wmap_alone()
    with_planck_and_haslam()
