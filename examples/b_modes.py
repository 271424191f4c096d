"""
From files to a limit on r
==========================

Write LiteBIRD's Q and U maps of a sky with no tensors, a mask and a run file. Then call
``gilc run``, as you would on real maps. Everything goes to ``output/litebird``.
"""

import json
import subprocess
import sys
from pathlib import Path

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

from gilc_sklearn import Instrument, write_sky
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.plotting import plot_maps

NSIDE = 64
RUN = """\
title = "LiteBIRD, simulated with r = 0"
preset = "litebird"

[output]
folder = "results"

[needlets]
fields = "EB"

[tensor_ratio]
mask = "mask.fits"
"""

folder = Path("output/litebird")
folder.mkdir(parents=True, exist_ok=True)
latitude = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)[1]
litebird = Instrument.preset("litebird")
sky = make_sky(litebird, NSIDE, fields="EB", random_state=0).total
hp.write_map(folder / "mask.fits", 1.0 * (abs(latitude) > 27), overwrite=True)
text = RUN
for name, ghz, fwhm, maps in zip(
    litebird.names, litebird.frequencies, litebird.beams, sky, strict=True
):
    channel = Instrument([ghz], [fwhm])
    write_sky(folder / f"{name}.fits", [maps], channel, coordinates="G", overwrite=True)
    text += f'\n[[channels]]\nname = "{name}"\nmap = "{name}.fits"\n'
(folder / "run.toml").write_text(text, "utf-8")

command = ["run", str(folder / "run.toml"), "--overwrite", "--quiet"]
print(
    subprocess.check_output([sys.executable, "-m", "gilc_sklearn", *command], text=True)
)
result = json.loads((folder / "results/tensor_ratio.json").read_text("utf-8"))
print(f"With no template, the fit would be r = {result['r_without_template']:.2g}")

# %%
# The cleaned map shows the CMB's E modes. Its B modes are too faint to see.

q, u = hp.read_map(folder / "results/b_mode_cmb.fits", field=(0, 1))
plot_maps({"Q of the CMB": q, "U of the CMB": u}, unit="µK")
plt.show()
