"""
Many skies through fixed weights
================================

Pass noise simulations through the weights of one fit, to find the noise spectrum of its
CMB map. They are made and cleaned one at a time, so memory does not grow.
"""

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

from gilc_sklearn import Instrument, make_ilc, transform_each
from gilc_sklearn.datasets import SimulatedSkies, make_sky

planck = Instrument.preset("planck_bluebook")
pipe = make_ilc(planck, adaptive=True, output_fwhm=240)
cmb = pipe.fit_transform(make_sky(planck, nside=32, random_state=0).total)

noise = SimulatedSkies(planck, nside=32, seeds=range(1, 11)).component("noise")
spectra = [hp.anafast(left, lmax=64) for left in transform_each(pipe, noise)]

ell = np.arange(2, 65)
figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.semilogy(ell, hp.anafast(cmb, lmax=64)[2:], label="The CMB map")
ax.semilogy(ell, np.mean(spectra, axis=0)[2:], label="Its noise, from ten skies")
ax.set(xlabel=r"$\ell$", ylabel=r"$C_\ell$ with the beam, µK²")
ax.legend(frameon=False)
plt.show()
