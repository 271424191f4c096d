"""What it costs that the channels' footprints differ, at nside 128 and 120′."""

import argparse

import healpy as hp
import numpy as np
from common import (
    PLANCK,
    above,
    median_times,
    pooled,
    print_header,
    print_row,
    rebeam,
    rms,
)

from gilc_sklearn import Instrument, make_gilc
from gilc_sklearn.datasets import make_sky

DIRECTIONS = np.array(hp.pix2vec(128, np.arange(12 * 128**2)))
DECLINATION = np.degrees(np.arcsin(hp.Rotator(coord="GC")(DIRECTIONS)[2]))


def errors(n_seeds):
    """70 GHz at |b| > 20°, with 100 to 217 GHz only from −60° to 20° of declination."""
    inside = (DECLINATION > -60) & (DECLINATION < 20)
    edge = (np.abs(DECLINATION + 60) < 6) | (np.abs(DECLINATION - 20) < 6)
    regions = [region & above(20, 128) for region in (inside, ~inside, edge)]
    rest = [0, 1, 2, 6, 7, 8]
    six = Instrument(
        *(np.take(c, rest) for c in (PLANCK.frequencies, PLANCK.beams, PLANCK.depths))
    )
    print_header(
        "Method",
        "Inside, µK",
        "over a run on it",
        "Outside, µK",
        "over a run on six",
        "Edge, over the larger",
    )
    for adaptive in (False, True):
        found, options = [], {"adaptive": adaptive, "output_fwhm": 120, "n_jobs": -1}
        for seed in range(n_seeds):
            sky = make_sky(PLANCK, 128, random_state=seed)
            truth, maps = rebeam(sky.foregrounds[2:3], [14], 120)[0], sky.total.copy()
            maps[3:6, ~inside] = np.nan
            each, common = (
                make_gilc(PLANCK, footprints=kind, **options).fit_transform(maps)[2]
                for kind in ("each", "common")
            )
            without = make_gilc(six, **options).fit_transform(maps[rest])[2]
            pairs = [
                *((each, r) for r in regions),
                (common, regions[0]),
                (without, regions[1]),
            ]
            found.append([rms(output - truth, region) for output, region in pairs])
        ours_in, ours_out, at_edge, theirs_in, theirs_out = pooled(found)
        print_row(
            "Adaptive" if adaptive else "Default",
            *(ours_in, ours_in / theirs_in, ours_out, ours_out / theirs_out),
            at_edge / max(theirs_in, theirs_out),
        )


def cost(n_seeds):
    for nside in (128, 256):
        cost_at(nside, n_seeds)


def cost_at(nside, n_seeds):
    """Eight channels each lack a random cap of a fifth of the sky."""
    sky, rng = make_sky(PLANCK, nside, random_state=0).total, np.random.default_rng(0)
    poles = rng.normal(size=(8, 3))
    heights = poles @ hp.pix2vec(nside, np.arange(12 * nside**2))
    maps = sky.copy()
    maps[1:][heights > 0.6 * np.linalg.norm(poles, axis=1)[:, None]] = np.nan
    print_header(
        f"nside {nside}", "Eight footprints, s", "over one cut sky", "over the full sky"
    )
    for adaptive in (False, True):
        options = {"adaptive": adaptive, "output_fwhm": 120 * 128 / nside, "n_jobs": 2}
        each, cut, full = median_times(
            [
                lambda o=options: make_gilc(
                    PLANCK, footprints="each", **o
                ).fit_transform(maps),
                lambda o=options: make_gilc(
                    PLANCK, mask=above(20, nside), **o
                ).fit_transform(sky),
                lambda o=options: make_gilc(PLANCK, **o).fit_transform(sky),
            ],
            n_seeds,
        )
        print_row("Adaptive" if adaptive else "Default", each, each / cut, each / full)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (errors, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--seeds", type=int, default=6)
    args = parser.parse_args()
    tables[args.table](args.seeds)
