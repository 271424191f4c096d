"""
Ten real radio surveys
======================

They run from 45 to 408 MHz, and each has a footprint of its own. It needs the
:ref:`public files <public-files>`, in the folder that ``GILC_DATA`` names.
"""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from gilc_sklearn import Instrument, make_gilc, read_sky, read_variance
from gilc_sklearn.noise import Variance
from gilc_sklearn.plotting import plot_maps

MHZ = [44.933, 45, 50.005, 59.985, 70.007, 73.931, 79.96, 150, 159, 408]
READING = {"units": "K_RJ", "blank": -32768, "coordinates": "G"}

folder = Path(os.environ["GILC_DATA"]) / "radio"
radio = Instrument(
    np.divide(MHZ, 1000), 300, units="K_RJ", names=[f"{f} MHz" for f in MHZ]
)
sky = read_sky([folder / f"map_{f}MHz.fits" for f in MHZ], radio, **READING)

variances = []
for mhz, values in zip(MHZ, sky.maps, strict=True):
    variance = (0.05 * values) ** 2  # a guess, for the two surveys with no error map
    if (path := folder / f"map_errs_{mhz}MHz.fits").exists():
        channel = Instrument([mhz / 1000], 300, units="K_RJ")
        variance = np.fmax(
            read_variance(path, channel, kind="rms", **READING)[0], 0 * values
        )
        variance[variance == 0] = np.nanmedian(variance)
    variances.append(variance)

# The fit warns that these errors are too large for noise. They are mostly of
# calibration, so the maps move by up to 10% towards their common pattern.
outputs = {}
for footprints in ("common", "each"):
    pipe = make_gilc(
        radio, footprints=footprints, deproject=(), noise=Variance(variances)
    )
    outputs[footprints] = pipe.fit_transform(sky)
    covered = np.isfinite(outputs[footprints])
    print(f"footprints={footprints!r}: {covered.any(axis=0).mean():.0%} of the sky")

seen = np.isfinite(sky)
enough = seen.sum(axis=0) >= 3
share = covered[:, enough].sum() / seen[:, enough].sum()
print(f"Three or more surveys see {enough.mean():.0%}; {share:.0%} of it is covered")
change = np.nanmedian(np.abs(outputs["each"] / sky - 1), axis=1)
print("Median change of each map, %:", (100 * change).round(1))
maps = {
    "150 MHz": sky[7],
    "Common sky": outputs["common"][7],
    "Each footprint": outputs["each"][7],
}
plot_maps(maps, unit="K", limits=dict.fromkeys(maps, 1000))
plt.show()
