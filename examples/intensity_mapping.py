"""21 cm intensity mapping: the wanted signal is the input less the foregrounds.

The method is that of Olivari, Remazeilles & Dickinson (2016).
"""

import healpy as hp
import numpy as np
from common import above, at_output_beam, options, rms

from gilc_sklearn import Instrument, make_gilc
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.noise import Spectra
from gilc_sklearn.plotting import plot_maps

args = options(__doc__, nside=128)
lmax, n_channels = 2 * args.nside, 40
dish = Instrument(
    np.linspace(0.96, 1.26, n_channels), beams=40, depths=1.0, units="mK_RJ"
)
sky = make_sky(dish, args.nside, random_state=0)

# A toy hydrogen signal, independent between channels.
spectrum = 1.5e-5 / (10 + np.arange(lmax + 1)) ** 0.7
rng, beam = np.random.default_rng(0), hp.gauss_beam(np.radians(40 / 60), lmax)
white = rng.normal(size=(n_channels, 12 * args.nside**2)) * np.sqrt(
    3 * args.nside**2 / np.pi
)
hydrogen = np.array(
    [
        hp.smoothing(m, beam_window=np.sqrt(spectrum) * beam, lmax=lmax, iter=0)
        for m in white
    ]
)
observed = sky.total + hydrogen

pipe = make_gilc(
    dish, deproject=(), nuisance=Spectra([spectrum] * n_channels), n_jobs=-1
)
foregrounds = pipe.fit_transform(observed)
recovered = at_output_beam(pipe, observed) - foregrounds

high, middle = above(20, args.nside), n_channels // 2
signal = rms(hydrogen, high).mean()
left = at_output_beam(pipe, sky.foregrounds) - pipe.transform(sky.foregrounds)
for name, values in {
    "foregrounds": sky.foregrounds,
    "hydrogen": hydrogen,
    "noise": at_output_beam(pipe, sky.noise),
    "error of the recovered hydrogen": recovered - hydrogen,
    "of which foregrounds left": left,
    "of which hydrogen lost": pipe.transform(hydrogen),
}.items():
    print(f"{name}: {rms(values, high).mean():.4g} mK rms at |b| > 20°")
print("Mean ranks:", pipe["rank"].rank_maps(16).mean(axis=1).round(1))
maps = {
    "Input": observed[middle],
    "True 21 cm": hydrogen[middle],
    "Recovered": recovered[middle],
}
limits = {"True 21 cm": 3 * signal, "Recovered": 3 * signal}
plot_maps(maps, patch=(0, 50, 40), unit="mK", limits=limits).savefig(
    args.output / "intensity_mapping.png"
)
