"""
21 cm intensity mapping
=======================

The wanted signal is the input less the foregrounds. All forty channels share one beam
here, which flatters the method.
"""

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

from gilc_sklearn import Instrument, make_gilc
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.noise import Spectra
from gilc_sklearn.plotting import plot_maps
from gilc_sklearn.results import signal_transfer

NSIDE = 128
lmax, n_channels = 2 * NSIDE, 40
dish = Instrument(
    np.linspace(0.96, 1.26, n_channels), beams=40, depths=1.0, units="mK_RJ"
)
sky = make_sky(dish, NSIDE, random_state=0)

# A toy hydrogen signal, independent between channels.
spectrum = 1.5e-5 / (10 + np.arange(lmax + 1)) ** 0.7
rng, beam = np.random.default_rng(0), hp.gauss_beam(np.radians(40 / 60), lmax)
shape = n_channels, 12 * NSIDE**2
latitude = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)[1]
high = np.abs(latitude) > 20


def at_output_beam(pipe, maps):
    return pipe[0].inverse_transform(pipe[0].transform(maps))


def rms(maps):
    return np.sqrt(np.mean(maps[:, high] ** 2))


def draw_hydrogen():
    white = rng.normal(size=shape) * np.sqrt(3 * NSIDE**2 / np.pi)
    window = np.sqrt(spectrum) * beam
    return np.array(
        [hp.smoothing(m, beam_window=window, lmax=lmax, iter=0) for m in white]
    )


hydrogen = draw_hydrogen()
observed = sky.total + hydrogen

pipe = make_gilc(
    dish, deproject=(), nuisance=Spectra([spectrum] * n_channels), n_jobs=-1
)
foregrounds = pipe.fit_transform(observed)
recovered = at_output_beam(pipe, observed) - foregrounds

middle = n_channels // 2
signal = rms(hydrogen)
left = at_output_beam(pipe, sky.foregrounds) - pipe.transform(sky.foregrounds)
for name, values in {
    "foregrounds": sky.foregrounds,
    "hydrogen": hydrogen,
    "noise": at_output_beam(pipe, sky.noise),
    "error of the recovered hydrogen": recovered - hydrogen,
    "of which foregrounds left": left,
    "of which hydrogen lost": pipe.transform(hydrogen),
}.items():
    print(f"{name}: {rms(values):.4g} mK rms at |b| > 20°")
print("Mean ranks:", pipe["rank"].rank_maps(16).mean(axis=1).round(1))

# %%
# The needlet PCA needs no model of the hydrogen, but a number of modes. The right one
# does as well as the threshold. One too few leaves foregrounds, which the transfer
# function does not show.

mock, edges = draw_hydrogen(), [2, lmax // 16, lmax // 4, lmax]
for n_modes in (2, 3, 6):
    pca = make_gilc(dish, deproject=(), n_modes=n_modes, n_jobs=-1)
    cleaned = at_output_beam(pipe, observed) - pca.fit_transform(observed)
    transfer = signal_transfer(pca, observed, mock, bins=edges)[1].mean(axis=0)
    print(
        f"{n_modes} modes: error {rms(cleaned - hydrogen):.3f} mK, "
        f"transfer {transfer.round(2)} between l = {edges}"
    )
maps = {
    "Input": observed[middle],
    "True 21 cm": hydrogen[middle],
    "Recovered": recovered[middle],
}
limits = {"True 21 cm": 3 * signal, "Recovered": 3 * signal}
plot_maps(maps, patch=(0, 50, 40), unit="mK", limits=limits)
plt.show()
