"""The largest difference between our bandpowers and NaMaster's, over their error.

It needs pymaster, which conda-forge has as `namaster`.
"""

import healpy as hp
import numpy as np
import pymaster as nmt
from common import above, print_header, print_row

from gilc_sklearn import Instrument, make_gilc
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.results import bandpowers

NSIDE, EDGES, WIDTH = 64, np.arange(2, 130, 14), 12
PAIRS = ["TT", "TE", "TB", "EE", "EB", "BB"]

instrument, mask = Instrument([100, 143], 60, 10), 1.0 * above(20, NSIDE)
maps = make_sky(instrument, NSIDE, fields="TEB", r=1, random_state=0).cmb
unchanged = make_gilc(
    instrument, fields="TEB", threshold="full", deproject=(), n_iter=3
)
unchanged.fit(make_sky(instrument, NSIDE, fields="TEB", random_state=0).total)
taper, beam = nmt.mask_apodization(mask, WIDTH, "C1"), hp.gauss_beam(np.pi / 180, 191)
bins = nmt.NmtBin.from_edges(EDGES, [*EDGES[1:], 3 * NSIDE], is_Dell=True)
print_header("purify", *PAIRS)
for purify in (False, True):
    options = {"mask": mask, "apodisation": WIDTH, "purify": purify, "bins": EDGES}
    ours = bandpowers(unchanged, maps, maps=["100GHz"], **options)
    t = nmt.NmtField(taper, maps[0, :1], beam=beam)
    p = nmt.NmtField(taper, maps[0, 1:], beam=beam, purify_b=purify)
    theirs = [nmt.compute_full_master(*pair, bins) for pair in ((t, t), (t, p), (p, p))]
    cells = []
    for pair, values in zip(PAIRS, np.delete(np.vstack(theirs), 5, 0), strict=True):
        error = np.sqrt(np.diag(ours.covariance([pair])))
        # NaMaster goes on past our lmax, which couples to the last bin.
        cells.append(np.abs((ours.spectrum(pair) - values[:-1]) / error)[:-1].max())
    print_row(purify, *cells)
