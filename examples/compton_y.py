"""
A Compton y map
===============

Keep the SZ effect, and cancel first the CIB and then also its first moment. Each
constraint costs noise. This simulated CIB has three temperatures, so one SED alone does
not remove it. The figures are rms at Galactic latitudes above 30°.
"""

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.pipeline import make_pipeline

from gilc_sklearn import (
    ConstrainedILC,
    Instrument,
    LocalCovarianceEstimator,
    NeedletTransform,
)
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.model_selection import error_budget
from gilc_sklearn.plotting import plot_maps

NSIDE = 256
planck = Instrument.preset("planck_bluebook")
sky = make_sky(planck, NSIDE, random_state=0)
latitude = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)[1]
high = np.abs(latitude) > 30
cib = sky.component("cib")
parts = {
    "sz": sky.sz,
    "cib": cib,
    "others": sky.foregrounds - cib + sky.cmb,
    "noise": sky.noise,
}

truth = hp.smoothing(
    sky.sz[-1] / planck.response("sz")[-1], np.radians(np.sqrt(30**2 - 5**2) / 60)
)
maps = {"True y": 1e6 * truth}
for deproject in [(), ("cib",), ("cib", "cib_temperature")]:
    pipe = make_pipeline(
        NeedletTransform(planck, output_fwhm=30, n_jobs=-1),
        LocalCovarianceEstimator(n_jobs=-1),
        ConstrainedILC(preserve="sz", deproject=deproject, n_jobs=-1),
    )
    name = "Without " + " and ".join(deproject) if deproject else "Standard ILC"
    maps[name] = 1e6 * pipe.fit_transform(sky.total)
    terms = error_budget(pipe, parts, region=high).rms
    print(
        f"{name}, rms in 1e-6 y:",
        ", ".join(f"{k} {1e6 * v[0]:.3f}" for k, v in terms.items()),
    )

centre = hp.pix2ang(NSIDE, np.argmax(truth * high), lonlat=True)
plot_maps(
    maps,
    patch=(*centre, 20),
    unit="y × 10⁶",
    limits=dict.fromkeys(maps, 6),
    n_columns=2,
)
plt.show()
