"""
Bandpowers and r
================

Clean a simulated CMB with r = 0.01, and measure its spectra and r.
"""

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

from gilc_sklearn import Instrument, make_b_mode_ilc, results
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.plotting import plot_tensor_ratio

NSIDE = 32
litebird = Instrument.preset("litebird")
maps = make_sky(litebird, NSIDE, fields="EB", r=0.01, random_state=0).total
latitude = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)[1]
ilc = make_b_mode_ilc(litebird, mask=np.abs(latitude) > 27).fit(maps)
plot_tensor_ratio(results.tensor_ratio(ilc, maps, random_state=0))

# %%
# Bandpowers come with their covariance. The noise is subtracted, and the foregrounds
# that are left in the map are not.

spectra = results.bandpowers(
    ilc, maps, bins=8, apodisation=10, purify=True, noise_draws=4, random_state=0
)
figure, axes = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
for ax, name in zip(axes, ("EE", "BB"), strict=True):
    errors = np.sqrt(np.diag(spectra.covariance([name])))
    ax.errorbar(spectra.ell, spectra.spectrum(name), errors, fmt="o")
    ax.set(title=name, xlabel=r"$\ell$", ylabel=r"$D_\ell$, µK²")
plt.show()
