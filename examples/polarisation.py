"""
Polarised foregrounds
=====================

Recover Q and U of the foregrounds from LiteBIRD's fifteen channels.
"""

import matplotlib.pyplot as plt

from gilc_sklearn import Instrument, make_gilc
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.plotting import plot_maps

litebird = Instrument.preset("litebird")
sky = make_sky(litebird, nside=64, fields="EB", random_state=0)
pipe = make_gilc(litebird, adaptive=True, fields="EB", output_fwhm=120, n_jobs=-1)
output = pipe.fit_transform(sky.total)[6]  # Q and U at 100 GHz
truth = pipe[0].inverse_transform(pipe[0].transform(sky.foregrounds))[6]

maps = {}
for name, found, true in zip("QU", output, truth, strict=True):
    maps |= {f"True {name}": true, f"Recovered {name}": found}
    maps[f"Error of {name}"] = found - true
plot_maps(maps, unit="µK at 100 GHz")
plt.show()
