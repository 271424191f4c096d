"""Dust without the cosmic infrared background, by counting the CIB as noise."""

import numpy as np
from common import above, at_output_beam, options, rms

from gilc_sklearn import Instrument, make_gilc
from gilc_sklearn.datasets import cib_spectrum, make_sky
from gilc_sklearn.noise import Spectra
from gilc_sklearn.plotting import plot_maps

args = options(__doc__, nside=512)
hfi = Instrument(
    [100, 143, 217, 353, 545, 857],
    [10, 7.1, 5, 5, 5, 5],
    [68, 43, 65, 200, 2003, 91300],
)
sky = make_sky(hfi, args.nside, random_state=0)
# Point sources are taken as already subtracted.
galaxy = sky.component("dust", "synchrotron", "freefree", "spinning_dust")
cib = sky.component("cib")
observed = galaxy + cib + sky.component("cmb", "sz", "noise")

high, errors = above(50, args.nside), {}
for name, nuisance in {
    "Plain": None,
    "CIB as nuisance": Spectra(cib_spectrum(hfi, 2 * args.nside)),
}.items():
    pipe = make_gilc(hfi, output_fwhm=10, nuisance=nuisance, gain="wiener", n_jobs=-1)
    output = pipe.fit_transform(observed)
    truth = at_output_beam(pipe, galaxy)
    errors[f"{name}: error at 353 GHz"] = (output - truth)[3]
    left = rms(pipe.transform(cib), high) / rms(at_output_beam(pipe, cib), high)
    error = rms(output - truth, high)
    print(f"{name}, at |b| > 50°:")
    for channel in (3, 4, 5):
        print(
            f"  {hfi.names[channel]}: error {error[channel]:.4g} µK on fluctuations of "
            f"{np.std(truth[channel, high]):.4g}, {left[channel]:.0%} of the CIB left"
        )
maps, limits = {"True Galaxy": truth[3]} | errors, dict.fromkeys(errors, 120)
figure = plot_maps(maps, patch=(0, 80, 15), unit="µK", limits=limits)
figure.savefig(args.output / "dust_and_cib.png")
