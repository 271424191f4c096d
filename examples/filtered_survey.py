"""
A filtered ground survey with Planck
====================================

Six deep channels see a part of the sky through an atmosphere, and have lost their
largest scales. Planck gives those back, and the deep channels lower the error.
"""

from dataclasses import replace

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

from gilc_sklearn import Instrument, make_ilc
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.noise import Atmosphere
from gilc_sklearn.plotting import plot_maps

NSIDE = 64
ell = np.arange(2 * NSIDE + 1)
planck = Instrument.preset("planck_bluebook")
ground = replace(Instrument.preset("so_sat"), transfers=ell**4 / (ell**4 + 20**4))
both = planck + ground
noise = Atmosphere.preset("so_sat", both)
sky = make_sky(both, NSIDE, noise=noise, random_state=0)
latitude = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)[1]
maps = sky.total.copy()
maps[9:, latitude > -25] = np.nan

settings = {"adaptive": True, "output_fwhm": 180, "n_jobs": -1}
joined = make_ilc(both, preserve="sz", footprints="each", noise=noise, **settings)
alone = make_ilc(planck, preserve="sz", **settings)
outputs = {
    "Planck alone": alone.fit_transform(maps[:9]),
    "With the ground": joined.fit_transform(maps),
}
sz = alone[0].inverse_transform(alone[0].transform(sky.sz[:9]))
truth = sz[3] / planck.response("sz")[3]
errors = {name: 1e6 * (y - truth) for name, y in outputs.items()}
for name, error in errors.items():
    print(f"{name}: {error[latitude < -30].std():.3f} × 10⁻⁶ rms in the south")
plot_maps({"What the ground sees at 145 GHz": maps[12]}, unit="µK")
plot_maps(errors, unit="error of y × 10⁶", limits=dict.fromkeys(errors, 1))
plt.show()
