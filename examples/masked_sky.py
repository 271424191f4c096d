"""
A cut sky
=========

Separate a sky whose Galactic plane and bright sources are masked. The output is NaN
behind the mask, and its confidence mask also leaves out a rim of two beams.
"""

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

from gilc_sklearn import Instrument, make_gilc, results, source_mask
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.plotting import plot_maps

NSIDE = 64
planck = Instrument.preset("planck_bluebook")
sky = make_sky(planck, NSIDE, random_state=0)
latitude = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)[1]
sources = source_mask([[30, -60], [200, 45], [300, 35]], planck, NSIDE, radius=8)
mask = (np.abs(latitude) > 15) & np.all(sources, axis=0)

pipe = make_gilc(planck, adaptive=True, mask=mask, output_fwhm=180)
foregrounds = pipe.fit_transform(sky.total)[2]
trusted = results.confidence_mask(pipe)[2] > 0
maps = {
    "Foregrounds at 70 GHz": foregrounds,
    "Within the confidence mask": np.where(trusted, foregrounds, np.nan),
}
plot_maps(maps, unit="µK", limits=dict.fromkeys(maps, 60))
plt.show()
