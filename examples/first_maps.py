"""
A first separation
==================

Simulate Planck's nine channels, recover their foregrounds, and look at each step.
"""

import matplotlib.pyplot as plt

from gilc_sklearn import Instrument, make_gilc
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.plotting import plot_bands, plot_maps, plot_ranks

planck = Instrument.preset("planck_bluebook")
sky = make_sky(planck, nside=128, random_state=0)
pipe = make_gilc(planck, adaptive=True, output_fwhm=60, n_jobs=-1)
foregrounds = pipe.fit_transform(sky.total)

# %%
# At 70 GHz the CMB outshines the foregrounds over most of the sky. A round trip through
# the first step gives the input the output's beam, so that the two can be subtracted.

smoothed = pipe[0].inverse_transform(pipe[0].transform(sky.total))
maps = {
    "Input at 70 GHz": smoothed[2],
    "Foregrounds": foregrounds[2],
    "The rest: CMB and noise": smoothed[2] - foregrounds[2],
}
plot_maps(maps, unit="µK", limits=dict.fromkeys(maps, 200))

# %%
# The maps were split into bands of angular scale, each with weights of its own.

plot_bands(pipe)

# %%
# The rank is the number of independent foreground patterns that stand above the noise.
# It is highest in the Galactic plane and on large scales.

plot_ranks(pipe)
plt.show()
