"""Every figure of Remazeilles, Delabrouille & Cardoso (2011), on our Blue Book sky."""

import warnings

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
from common import above, at_output_beam, options, rms
from sklearn.base import clone

from gilc_sklearn import GILCWarning, Instrument, make_gilc
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.plotting import plot_bands, plot_maps, plot_ranks

args = options(__doc__, nside=1024)
shrink = min(args.nside / 1024, 1)  # a smaller run keeps the same number of bands
peaks = np.round(np.array([0, 64, 256, 512, 800, 1100, 1600]) * shrink)
planck, channel = Instrument.preset("planck_bluebook"), 2
sky = make_sky(planck, args.nside, random_state=0, dtype=np.float32)
high = above(20, args.nside)
# Only 70 GHz is shown, and it does reach 14′.
warnings.filterwarnings("ignore", "These channels cannot reach", GILCWarning)


def save(figure, name):
    figure.savefig(args.output / f"{name}.png", dpi=80)
    plt.close(figure)


base = make_gilc(
    planck,
    output_fwhm=14,
    ell_peaks=peaks,
    lmax=int(peaks[-1]),
    n_jobs=-1,
    method="paper",
    threshold=1.25,
)
filters = {
    "CMB subtraction": {"rank__threshold": "full"},
    "Paper, no CMB": {},
    "Paper, no CMB or SZ": {"rank__deproject": ("cmb", "sz")},
    "Default, no CMB or SZ": {
        "rank__deproject": ("cmb", "sz"),
        "rank__method": "projected",
        "rank__threshold": "aic",
    },
}
pipelines = {name: clone(base).set_params(**params) for name, params in filters.items()}
outputs = {name: p.fit_transform(sky.total)[channel] for name, p in pipelines.items()}
paper = pipelines["Paper, no CMB"]
observed, truth, sz = (
    at_output_beam(paper, m)[channel] for m in (sky.total, sky.foregrounds, sky.sz)
)
errors = {name: truth - output for name, output in outputs.items()}

# Our clusters are not the paper's, so centre on the strongest near its latitude of 8°.
strip = above(6, args.nside) & ~above(12, args.nside)
patch = (*hp.pix2ang(args.nside, np.argmin(np.where(strip, sz, 0)), lonlat=True), 12.5)
print(f"Patch at (l, b) = ({patch[0]:.0f}°, {patch[1]:.0f}°)")
inputs = {"Observed": observed, "Foregrounds": truth, "Thermal SZ": sz}
save(plot_maps(inputs, patch=patch, unit="µK", limits={"Thermal SZ": 60}), "1_inputs")
save(plot_bands(paper), "2_bands")
both = outputs | {f"Error: {name}": error for name, error in errors.items()}
limits = dict.fromkeys(both, 60) | dict.fromkeys(outputs, 200)
save(plot_maps(both, patch=patch, unit="µK", limits=limits, n_columns=4), "3_patches")
whole = {name: both[name] for name in both if name.endswith(("subtraction", "no CMB"))}
save(plot_maps(whole, unit="µK", limits=limits, n_columns=2), "4_full_sky")

figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
ell = np.arange(2, peaks[-1] + 1)
curves = [("True foregrounds", truth, "k-")]
for name, colour in zip(outputs, ("C0", "C1", None, "C2"), strict=True):
    if colour:
        curves += [
            (name, outputs[name], f"{colour}-"),
            ("its error", errors[name], f"{colour}:"),
        ]
taper = hp.smoothing(
    high.astype(float), np.radians(5), lmax=min(256, 2 * args.nside), iter=0
)
for label, values, style in curves:
    spectrum = hp.anafast(values * taper, lmax=int(peaks[-1]), iter=0)[2:] / np.mean(
        taper**2
    )
    ax.loglog(ell, ell * (ell + 1) * spectrum / (2 * np.pi), style, lw=1, label=label)
ax.set(xlabel=r"$\ell$", ylabel=r"$\ell(\ell+1)C_\ell/2\pi$ at $|b| > 20°$, µK²")
ax.legend(frameon=False, ncols=2, fontsize=9)
save(figure, "5_spectra")
save(plot_ranks(paper, [4]), "6_ranks")
save(plot_ranks(paper, [4], patch=patch), "6_ranks_patch")

near, far = ~above(10, args.nside), above(50, args.nside)
print("Band 4 uses", paper["needlets"].channels_[4].sum(), "channels")
print("error, noise at |b| > 20°; noise near, far; rank near, far; % of CMB, SZ left")
for name, pipeline in pipelines.items():
    noise, cmb_left, sz_left = (
        pipeline.transform(m)[channel] for m in (sky.noise, sky.cmb, sky.sz)
    )
    ranks = pipeline["rank"].rank_maps()[4]
    print(
        f"{name}: {rms(errors[name], high):.1f}, {rms(noise, high):.1f} µK; "
        f"{rms(noise, near):.1f}, {rms(noise, far):.1f} µK; "
        f"{ranks[near].mean():.1f}, {ranks[far].mean():.1f}; "
        f"{100 * rms(cmb_left, high) / rms(sky.cmb[channel], high):.2f}, "
        f"{100 * rms(sz_left, high) / rms(sz, high):.2f}"
    )
