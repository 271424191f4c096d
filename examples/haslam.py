"""WMAP, Planck's 100 and 857 GHz and Haslam's 408 MHz map, checked against SMICA."""

import numpy as np
from common import options
from wmap import BANDS, WMAP, compare_with_smica

from gilc_sklearn import Instrument, make_gilc, read_bandpass, read_beam, read_sky
from gilc_sklearn.noise import White

data = options(__doc__, data=True).data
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
        *(read_beam(data / f"beams/Bl_T_R3.01_fullsky_{f}x{f}.fits") for f in planck),
        56,
    ],
    # Haslam's stripes and sources are about 1 K on a degree. Its beam is a guess too.
    "depths": [*WMAP.depths, 68, 0.207, 60],
    "units": [*["uK_CMB"] * 6, "MJy/sr", "K_RJ"],
    "bandpasses": [
        *[None] * 5,
        *(
            read_bandpass(data / f"bandpasses/HFI_BANDPASS_F{f}_reformat.txt")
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
            [data / path for path in paths[:count]], instrument, coordinates="G"
        )
        pipe = make_gilc(
            instrument,
            adaptive=adaptive,
            output_fwhm=60,
            noise=White(smoothed=smoothed[:count]),
        )
        differences, _ = compare_with_smica(pipe.fit_transform(sky)[:5], data)
        print(
            f"adaptive={adaptive}, {title}: Q, V, W in µK", np.round(differences[2:], 1)
        )
