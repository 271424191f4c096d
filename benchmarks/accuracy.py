"""The figures of docs/accuracy.md that need no other code to compare with."""

import argparse

import healpy as hp
import numpy as np
from common import PLANCK, above, pooled, print_header, print_row, rebeam, rms

from gilc_sklearn import NeedletTransform, make_gilc
from gilc_sklearn.datasets import make_sky

SETTINGS = {
    "CMB subtraction": {"threshold": "full"},
    "paper, threshold 1.25": {"method": "paper", "threshold": 1.25},
    "default": {},
    "default, SZ deprojected": {"deproject": ("cmb", "sz")},
    "adaptive": {"adaptive": True},
}


def methods(n_seeds):
    """Errors, leakage and ranks at 70 GHz, nside 256, 30′ and |b| > 20°."""
    high, near, far = above(20, 256), ~above(10, 256), above(50, 256)
    found = {name: [] for name in SETTINGS}
    for seed in range(n_seeds):
        sky = make_sky(PLANCK, 256, random_state=seed)
        parts = (sky.total, sky.cmb, sky.sz)
        truths = rebeam([sky.foregrounds[2], sky.cmb[2], sky.sz[2]], [14] * 3, 30)
        cmb_and_sz = rms(truths[1:], high)
        for name, settings in SETTINGS.items():
            pipeline = make_gilc(PLANCK, output_fwhm=30, n_jobs=-1, **settings)
            outputs = pipeline.fit(sky.total).transform(parts)[:, 2]
            ranks = pipeline["rank"].rank_maps()[2]
            through = 100 * rms(outputs[1:], high) / cmb_and_sz
            found[name].append(
                [
                    rms(outputs[0] - truths[0], high),
                    *through,
                    ranks[near].mean(),
                    ranks[far].mean(),
                ]
            )
    print_header(
        "Method",
        "error, µK",
        "ratio",
        "range",
        "CMB, %",
        "SZ, %",
        "rank near",
        "rank far",
    )
    reference = np.array(found["CMB subtraction"])[:, 0]
    for name, rows in found.items():
        error, *others = pooled(rows)
        ratios = np.array(rows)[:, 0] / reference
        print_row(
            name,
            error,
            error / pooled(reference),
            f"{ratios.min():.2f}–{ratios.max():.2f}",
            *others,
        )


def round_trip(n_seeds):
    """The relative rms error of maps → needlets → maps, on white band-limited maps."""
    print_header("nside", "lmax", "default", "`n_iter=3`", "`n_iter=10`")
    for nside, lmax in ((64, 128), (256, 512), (256, 640)):
        white = np.random.default_rng(0).normal(size=(max(n_seeds, 2), 12 * nside**2))
        maps = np.array([hp.alm2map(hp.map2alm(m, lmax, iter=0), nside) for m in white])
        steps = [NeedletTransform(lmax=lmax, n_iter=n) for n in (None, 3, 10)]
        errors = [s.inverse_transform(s.fit_transform(maps)) - maps for s in steps]
        print_row(nside, lmax, *(f"{error.std() / maps.std():.0e}" for error in errors))


if __name__ == "__main__":
    tables = {table.__name__: table for table in (methods, round_trip)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--seeds", type=int, default=12)
    args = parser.parse_args()
    tables[args.table](args.seeds)
