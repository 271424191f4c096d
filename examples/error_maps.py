"""A channel's foregrounds, their predicted error, and the true one."""

import numpy as np
from common import options

from gilc_sklearn import Instrument, make_gilc
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.model_selection import uncertainty
from gilc_sklearn.plotting import plot_maps

args = options(__doc__, nside=64)
wmap = Instrument.preset("wmap")
sky = make_sky(wmap, args.nside, random_state=0)
pipe = make_gilc(wmap, output_fwhm=7680 / args.nside)
output = pipe.fit_transform(sky.total)[3]
truth = pipe[0].inverse_transform(pipe[0].transform(sky.foregrounds))[3]
rms = uncertainty(pipe, sky.total, random_state=0)[3]

print(f"V band: {np.mean(np.abs(output - truth) < rms):.0%} of pixels within one rms")
maps = {"V foregrounds": output, "Predicted rms": rms, "True error": output - truth}
limits = dict.fromkeys(["Predicted rms", "True error"], 3 * np.median(rms))
plot_maps(maps, unit="µK", limits=limits).savefig(args.output / "error_maps.png")
