"""
The paper's figures
===================

Every figure of Remazeilles, Delabrouille & Cardoso (2011), on our simulated sky. The
paper's own resolution is ``NSIDE = 1024``, which takes about five minutes.
"""

import warnings

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone

from gilc_sklearn import GILCWarning, Instrument, make_gilc
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.plotting import plot_bands, plot_maps, plot_ranks

NSIDE = 256
shrink = min(NSIDE / 1024, 1)  # a smaller run keeps the same number of bands
peaks = np.round(np.array([0, 64, 256, 512, 800, 1100, 1600]) * shrink)
planck, channel = Instrument.preset("planck_bluebook"), 2
sky = make_sky(planck, NSIDE, random_state=0, dtype=np.float32)
latitude = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)[1]
high = np.abs(latitude) > 20
# Only 70 GHz is shown, and it does reach the output beam.
warnings.filterwarnings("ignore", "These channels cannot reach", GILCWarning)


def rms(values, region):
    return np.sqrt(np.mean(values[region] ** 2))


base = make_gilc(
    planck,
    output_fwhm=14 / shrink,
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
    paper[0].inverse_transform(paper[0].transform(m))[channel]
    for m in (sky.total, sky.foregrounds, sky.sz)
)
errors = {name: truth - output for name, output in outputs.items()}

# Our clusters are not the paper's, so centre on the strongest near its latitude of 8°.
strip = np.abs(np.abs(latitude) - 9) < 3
patch = (
    *hp.pix2ang(NSIDE, np.argmin(np.where(strip, sz, 0)), lonlat=True),
    12.5 / shrink,
)
print(f"Patch at (l, b) = ({patch[0]:.0f}°, {patch[1]:.0f}°)")
inputs = {"Observed": observed, "Foregrounds": truth, "Thermal SZ": sz}

# %%
plot_maps(inputs, patch=patch, unit="µK", limits={"Thermal SZ": 60})

# %%
plot_bands(paper)
both = outputs | {f"Error: {name}": error for name, error in errors.items()}
limits = dict.fromkeys(both, 60) | dict.fromkeys(outputs, 200)

# %%
plot_maps(both, patch=patch, unit="µK", limits=limits, n_columns=4)
whole = {name: both[name] for name in both if name.endswith(("subtraction", "no CMB"))}

# %%
plot_maps(whole, unit="µK", limits=limits, n_columns=2)

# %%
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
    high.astype(float), np.radians(5), lmax=min(256, 2 * NSIDE), iter=0
)
for label, values, style in curves:
    spectrum = hp.anafast(values * taper, lmax=int(peaks[-1]), iter=0)[2:] / np.mean(
        taper**2
    )
    ax.loglog(ell, ell * (ell + 1) * spectrum / (2 * np.pi), style, lw=1, label=label)
ax.set(xlabel=r"$\ell$", ylabel=r"$\ell(\ell+1)C_\ell/2\pi$ at $|b| > 20°$, µK²")
ax.legend(frameon=False, ncols=2, fontsize=9)

# %%
plot_ranks(paper, [4])

# %%
plot_ranks(paper, [4], patch=patch)

near, far = np.abs(latitude) < 10, np.abs(latitude) > 50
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
plt.show()
