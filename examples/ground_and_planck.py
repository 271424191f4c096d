"""
Galaxy clusters from the ground and Planck
==========================================

A Compton y map of a simulated patch at 1′. The ground survey is in equatorial CAR, and
Planck's channels are whole-sky HEALPix maps in Galactic coordinates. The simulation is
in :download:`patch_sky.py </../examples/patch_sky.py>`, which must lie beside it.
"""

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
from patch_sky import GROUND, PatchSky

from gilc_sklearn import Instrument, make_ilc

NSIDE, FWHM = 512, 4
planck = Instrument(
    [100, 143, 217, 353], [10, 7.1, 5, 5], [68, 43, 65, 200], ell_ranges=(0, 2 * NSIDE)
)
sky = PatchSky(width=6, height=6, arcmin=1)
ground = sky.observed(GROUND)

# %%
# Planck sees the same sky. Beyond the patch, this simulation gives it only noise.

lon, lat = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)
ra, dec = hp.Rotator(coord="GC")(lon, lat, lonlat=True)
near = (np.abs(dec + 40) < 4) & (np.abs(ra) < 6)
rng, satellite = np.random.default_rng(1), []
for maps, depth in zip(sky.observed(planck, noisy=False), planck.depths, strict=True):
    values = depth / hp.nside2resol(NSIDE, arcmin=True) * rng.normal(size=near.size)
    values[near] += maps.at(np.radians([dec[near], ra[near]]), border="reflect")
    satellite.append(values)

# %%
# ``output_pixels`` names the patch, and only the sky around it is worked on.

pipe = make_ilc(
    GROUND + planck,
    preserve="sz",
    lmax=6000,
    output_fwhm=FWHM,
    coordinates=["C"] * 4 + ["G"] * 4,
    rotate_to="C",
    output_pixels=ground[0],
    pixel_windows=False,  # these maps were sampled, not averaged
    n_jobs=-1,
)
y = pipe.fit_transform([*ground, *satellite])
truth = sky.smoothed(sky.y, FWHM)
print(f"rms error of y: {np.std(y - truth):.1e}; brightest cluster: {truth.max():.1e}")

figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
panels = {"145 GHz": ground[1], "Recovered y": 1e6 * y, "True y": 1e6 * truth}
for ax, (title, values) in zip(axes, panels.items(), strict=True):
    style = {"vmin": -10, "vmax": 40} if "y" in title else {"cmap": "coolwarm"}
    image = ax.imshow(values, origin="lower", extent=(3, -3, -3, 3), **style)
    figure.colorbar(image, label="10⁻⁶" if "y" in title else "µK")
    ax.set(title=title, xlabel="degrees")
plt.show()
