"""
The real WMAP sky
=================

Recover the foregrounds of WMAP's five nine-year maps. It needs the :ref:`public files
<public-files>`, in the folder that ``GILC_DATA`` names.
"""

import os
from pathlib import Path

import matplotlib.pyplot as plt

from gilc_sklearn import Instrument, make_gilc, read_sky
from gilc_sklearn.noise import White
from gilc_sklearn.plotting import plot_maps

folder = Path(os.environ["GILC_DATA"]) / "wmap9"
bands = ["K", "Ka", "Q", "V", "W"]
# These maps were released smoothed to 1°, noise and all. The depth is a working guess.
wmap = Instrument([22.8, 33.0, 40.7, 60.8, 93.5], beams=60, depths=400, names=bands)
sky = read_sky(
    [folder / f"wmap_band_smth_imap_r7_9yr_{b}_v5.fits" for b in bands], wmap
)

pipe = make_gilc(wmap, adaptive=True, noise=White(smoothed=True), n_jobs=-1)
foregrounds = pipe.fit_transform(sky)
maps = {"W band": sky[4], "Its foregrounds": foregrounds[4]}
maps["The rest"] = sky[4] - foregrounds[4]
plot_maps(maps, unit="µK", limits=dict.fromkeys(maps, 200))
plt.show()
