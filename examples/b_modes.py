"""A B-mode forecast on PySM's foregrounds, for LiteBIRD and the Simons Observatory.

The foregrounds left in the CMB map are estimated from the data alone, by passing the
GNILC maps through the CMB's weights.
"""

from pathlib import Path

import healpy as hp
import numpy as np
from common import above, options
from matplotlib.figure import Figure
from skies import PYSM_NSIDE as NSIDE
from skies import pysm_foregrounds

from gilc_sklearn import Instrument, make_gilc, make_ilc, read_mask
from gilc_sklearn.datasets import cmb_spectrum, make_sky
from gilc_sklearn.noise import White
from gilc_sklearn.plotting import plot_maps
from gilc_sklearn.results import output_alms, power_spectra

N_NOISE, ELL = 3, np.arange(2 * NSIDE + 1)
THEORY = {
    "Lensing": cmb_spectrum(2 * NSIDE)[2],
    "r = 0.001": 0.001 * np.loadtxt(Path(__file__).with_name("tensor_bb.txt")),
}


def tapered(kept):
    """Return weights that rise smoothly from zero inside the edge."""
    return np.clip(2.2 * hp.smoothing(1.0 * kept, np.radians(12)) - 1.2, 0, 1) ** 2


def forecast(name, instrument, noise, observed, kept, edges, axes):
    foregrounds = pysm_foregrounds(instrument, "EB", data=args.data)
    sky, *others = (
        make_sky(instrument, NSIDE, fields="EB", noise=noise, random_state=seed)
        for seed in range(1 + N_NOISE)
    )
    maps = foregrounds + sky.cmb + sky.noise
    settings = {"fields": "EB", "mask": observed, "n_jobs": -1}
    ilc = make_ilc(instrument, output_fwhm=100, **settings).fit(maps)
    taper = tapered(kept)

    def bb(channels):
        return power_spectra(ilc, ilc.transform(channels), bins=edges, mask=taper)[1][1]

    spectra = {"Foregrounds left": bb(foregrounds)}
    for label, adaptive in {"Default template": False, "Template": True}.items():
        gnilc = make_gilc(instrument, adaptive=adaptive, noise=noise, **settings)
        template = gnilc.fit_transform(maps)
        # It holds some noise and CMB too, whose power is found from simulations.
        bias = [bb(gnilc.transform(other.noise + other.cmb)) for other in others]
        spectra[label] = bb(template) - np.mean(bias, axis=0)
    spectra["Noise"] = np.mean([bb(other.noise) for other in others], axis=0)
    for label, spectrum in THEORY.items():
        parts = np.split(ELL * (ELL + 1) * spectrum / (2 * np.pi), edges)[1:-1]
        spectra[label] = np.array([part.mean() for part in parts])

    print(f"{name} on {taper.mean():.0%} of the sky. D_l in 1e-4 µK², edges {edges}:")
    for label, values in spectra.items():
        print(f"  {label:17}", *(f"{1e4 * value:8.3g}" for value in values))
        axes.loglog(np.convolve(edges, [0.5, 0.5], "valid"), values, "o-", label=label)
    axes.set(title=name, xlabel="ℓ", ylabel="BB: ℓ(ℓ+1)Cℓ/2π in µK²")
    inputs = {"CMB map": maps, "Foregrounds left": foregrounds, "Template": template}
    return {
        f"{name}: {label}": np.where(
            kept, hp.alm2map(output_alms(ilc, channels)[1], NSIDE), np.nan
        )
        for label, channels in inputs.items()
    }


args = options(__doc__, data=True)
figure = Figure((10, 4), layout="constrained")
left, right = figure.subplots(1, 2, sharey=True)
litebird, sat = Instrument.preset("litebird"), Instrument.preset("so_sat")
high = above(20, NSIDE)
b_maps = forecast(
    "LiteBIRD", litebird, White(), None, high, [2, 12, 30, 60, 90, 120], left
)

hits = read_mask(args.data / "simons/sat_hits_128.fits")
hits = hp.ud_grade(hp.Rotator(coord="CG").rotate_map_pixel(hits), NSIDE)
seen = high & (hits > 0.1 * hits.max())
noise = White(hits=np.where(seen, hits, hits[seen].mean()))
b_maps |= forecast("Simons", sat, noise, seen, seen, [30, 60, 90, 120], right)

left.legend()
figure.savefig(args.output / "b_spectra.png")
plot_maps(b_maps, unit="B in µK", n_columns=3).savefig(args.output / "b_maps.png")
