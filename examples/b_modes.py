"""From simulated LiteBIRD files to a limit on r, with the command line.

The sky has no tensors. The script writes its Q and U maps, a mask and a run file, and
then calls ``gilc run``, as you would on real maps.
"""

import json
import subprocess
import sys

import healpy as hp
from common import above, options

from gilc_sklearn import Instrument, write_sky
from gilc_sklearn.datasets import make_sky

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

args = options(__doc__, nside=64)
folder = args.output / "litebird"
folder.mkdir(exist_ok=True)
litebird = Instrument.preset("litebird")
sky = make_sky(litebird, args.nside, fields="EB", random_state=0).total
hp.write_map(folder / "mask.fits", 1.0 * above(27, args.nside), overwrite=True)
text = RUN
for name, ghz, fwhm, maps in zip(
    litebird.names, litebird.frequencies, litebird.beams, sky, strict=True
):
    channel = Instrument([ghz], [fwhm])
    write_sky(folder / f"{name}.fits", [maps], channel, coordinates="G", overwrite=True)
    text += f'\n[[channels]]\nname = "{name}"\nmap = "{name}.fits"\n'
(folder / "run.toml").write_text(text, "utf-8")

command = ["run", str(folder / "run.toml"), "--overwrite", "--quiet"]
subprocess.run([sys.executable, "-m", "gilc_sklearn", *command], check=True)
result = json.loads((folder / "results/tensor_ratio.json").read_text("utf-8"))
print(f"With no template, the fit would be r = {result['r_without_template']:.2g}")
