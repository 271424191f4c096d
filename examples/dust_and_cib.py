"""
Dust without the CIB
====================

Dust and the cosmic infrared background have nearly the same SED, but different angular
spectra. So the CIB is counted as noise. The error falls less than the CIB does, because
dust goes with it on the scales where the CIB dominates.
"""

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

from gilc_sklearn import Instrument, make_gilc
from gilc_sklearn.datasets import cib_spectrum, make_sky
from gilc_sklearn.noise import Spectra
from gilc_sklearn.plotting import plot_maps

NSIDE = 512
hfi = Instrument(
    [100, 143, 217, 353, 545, 857],
    [10, 7.1, 5, 5, 5, 5],
    [68, 43, 65, 200, 2003, 91300],
)
sky = make_sky(hfi, NSIDE, random_state=0, dtype=np.float32)
# Point sources are taken as already subtracted.
galaxy = sky.component("dust", "synchrotron", "freefree", "spinning_dust")
cib = sky.component("cib")
observed = galaxy + cib + sky.component("cmb", "sz", "noise")


def at_output_beam(pipe, maps):
    return pipe[0].inverse_transform(pipe[0].transform(maps))


latitude = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)[1]
high, errors = np.abs(latitude) > 50, {}
for name, nuisance in {
    "Plain": None,
    "CIB as nuisance": Spectra(cib_spectrum(hfi, 2 * NSIDE)),
}.items():
    pipe = make_gilc(hfi, output_fwhm=10, nuisance=nuisance, gain="wiener", n_jobs=-1)
    output = pipe.fit_transform(observed)
    truth = at_output_beam(pipe, galaxy)
    errors[f"{name}: error at 353 GHz"] = (output - truth)[3]
    left = pipe.transform(cib)[:, high].std(1) / at_output_beam(pipe, cib)[:, high].std(
        1
    )
    error = (output - truth)[:, high].std(axis=1)
    print(f"{name}, at |b| > 50°:")
    for channel in (3, 4, 5):
        print(
            f"  {hfi.names[channel]}: error {error[channel]:.4g} µK on fluctuations of "
            f"{np.std(truth[channel, high]):.4g}, {left[channel]:.0%} of the CIB left"
        )
maps, limits = {"True Galaxy": truth[3]} | errors, dict.fromkeys(errors, 120)
plot_maps(maps, patch=(0, 80, 15), unit="µK", limits=limits)
plt.show()
