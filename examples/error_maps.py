"""
Error maps
==========

Predict the error of a foreground map from the data alone, and compare it with the true
error, which a simulation knows. Much of the error is common to large areas, so on one
sky their ratio can be far from 1.
"""

import matplotlib.pyplot as plt
import numpy as np

from gilc_sklearn import Instrument, make_gilc
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.model_selection import error_maps
from gilc_sklearn.plotting import plot_maps

planck = Instrument.preset("planck_bluebook")
sky = make_sky(planck, nside=64, random_state=0)
pipe = make_gilc(planck, adaptive=True, output_fwhm=180)
output = pipe.fit_transform(sky.total)[3]
truth = pipe[0].inverse_transform(pipe[0].transform(sky.foregrounds))[3]
errors = error_maps(pipe, sky.total, n_draws=10, random_state=0)

rms = errors.rms[3]
ratio = np.sqrt(np.mean((output - truth) ** 2) / np.mean(rms**2))
print(f"True rms over the predicted one: {ratio:.2f}")
maps = {"Predicted rms at 100 GHz": rms, "Size of the true error": abs(output - truth)}
limit = 4 * np.median(rms)
plot_maps(maps, unit="µK", limits=dict.fromkeys(maps, limit))

# %%
# Only the first of the three parts averages down from pixel to pixel.

parts = {name.capitalize(): values[3] for name, values in errors.parts.items()}
plot_maps(parts, unit="µK", limits=dict.fromkeys(parts, limit))
plt.show()
