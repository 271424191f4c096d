"""The true rms error over the one that `uncertainty` predicts, on simulated skies."""

import argparse
from types import SimpleNamespace

import numpy as np
from common import PLANCK, above, print_header, print_row
from skies import PYSM_NSIDE, pysm_sky

from gilc_sklearn import make_gilc, make_ilc
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.model_selection import uncertainty

OUTPUTS = {
    "Foregrounds": (make_gilc, {}, "foregrounds"),
    "CMB": (make_ilc, {}, "cmb"),
    "y": (make_ilc, {"preserve": "sz"}, "sz"),
}


def truth_of(needlets, sky, name):
    """Return the true signal, through the same mask and beam as the data."""
    maps = needlets.inverse_transform(needlets.transform(getattr(sky, name)))
    return maps if name == "foregrounds" else maps[3:4] / PLANCK.response(name)[3]


def with_pysm(seed):
    total, foregrounds = pysm_sky(PLANCK, seed)
    cmb = make_sky(PLANCK, PYSM_NSIDE, random_state=seed).cmb
    return SimpleNamespace(total=total, foregrounds=foregrounds, cmb=cmb, sz=0 * cmb)


def main(nside, n_skies, n_draws, pysm):
    high, fwhm = above(20, nside), 120 * 128 / nside
    skies = [
        with_pysm(seed) if pysm else make_sky(PLANCK, nside, random_state=seed)
        for seed in range(n_skies)
    ]
    print_header("Output", "Method", "Plane", "Off the plane", "Cut sky")
    for title, (make, options, name) in OUTPUTS.items():
        for adaptive in (False, True):
            cells = []
            for mask, regions in ((None, [~high, high]), (high, [high])):
                pipe = make(
                    PLANCK, adaptive=adaptive, output_fwhm=fwhm, mask=mask, **options
                )
                true, predicted = 0, 0
                for seed, sky in enumerate(skies):
                    output = pipe.fit_transform(sky.total)
                    true += (output - truth_of(pipe[0], sky, name)) ** 2
                    rms = uncertainty(pipe, sky.total, n_draws, seed)
                    predicted += np.atleast_2d(rms) ** 2
                for region in regions:
                    ratios = np.sqrt(
                        true[:, region].sum(1) / predicted[:, region].sum(1)
                    )
                    ends = dict.fromkeys(
                        f"{r:.2f}" for r in (ratios.min(), ratios.max())
                    )
                    cells.append(" to ".join(ends))
            print_row(title, "Adaptive" if adaptive else "Default", *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, default=64)
    parser.add_argument("--skies", type=int, default=12)
    parser.add_argument("--draws", type=int, default=2)
    parser.add_argument("--pysm", action="store_true", help="at nside 64")
    args = parser.parse_args()
    main(PYSM_NSIDE if args.pysm else args.nside, args.skies, args.draws, args.pysm)
