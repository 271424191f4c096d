"""
Why two windows
===============

The default method measures one covariance, in one window on the sky. A narrow window
follows the foregrounds, and a wide one averages down their chance correlation with the
CMB. The adaptive method uses one of each.
"""

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

from gilc_sklearn import Instrument, make_gilc
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.plotting import plot_maps

NSIDE, CHANNEL = 128, 2
planck = Instrument.preset("planck_bluebook")
sky = make_sky(planck, NSIDE, random_state=0)
latitude = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)[1]
high = np.abs(latitude) > 20


def errors(**settings):
    """Return the error at 70 GHz, and the noise that is part of it."""
    pipe = make_gilc(planck, output_fwhm=60, n_jobs=-1, **settings)
    output = pipe.fit_transform(sky.total)
    truth = pipe[0].inverse_transform(pipe[0].transform(sky.foregrounds))
    return (output - truth)[CHANNEL], pipe.transform(sky.noise)[CHANNEL]


biases = [0.001, 0.003, 0.01, 0.03]  # a larger `ilc_bias` is a narrower window
single = np.array([errors(ilc_bias=bias) for bias in biases])
double = np.array(errors(adaptive=True))

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for part, (name, style) in enumerate({"whole error": "-", "its noise": "--"}.items()):
    rms = single[:, part, high].std(axis=1)
    ax.semilogx(biases, rms, f"C0o{style}", label=f"One window: {name}")
    rms = double[part, high].std()
    ax.axhline(rms, color="C1", ls=style, label=f"Two windows: {name}")
ax.set(xlabel="ilc_bias (wide window on the left, narrow on the right)")
ax.set(ylabel="rms at 70 GHz and |b| > 20°, µK", ylim=0)
figure.legend(frameon=False, loc="outside upper center", ncols=2)

# %%
# What the second window removes has the shape of the foregrounds themselves.

maps = {"Error, default": single[2, 0], "Error, adaptive": double[0]}
plot_maps(maps, unit="µK", limits=dict.fromkeys(maps, 10))
plt.show()
