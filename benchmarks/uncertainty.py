"""The true rms error over the one that `uncertainty` predicts. Needs GILC_DATA."""

import argparse
import warnings
from pathlib import Path

import healpy as hp
import numpy as np
from common import PLANCK, above, print_header, print_row
from joblib import Parallel, delayed
from skies import DATA, other_foregrounds, pysm_foregrounds, simons_hits
from skies import PYSM_NSIDE as NSIDE

from gilc_sklearn import (
    ComponentUnion,
    GILCWarning,
    Instrument,
    load_run,
    make_gilc,
    read_sky,
)
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.model_selection import ResampledSkies, uncertainty
from gilc_sklearn.results import confidence_mask

SMICA = "planck2015/CMB_I_SMICA_128_R2.00.fits"
HIGH, JOINED = above(20, NSIDE), PLANCK + Instrument.preset("so_sat")
COMPONENTS = {"cmb": {"preserve": "cmb"}, "y": {"preserve": "sz"}}
SKIES = {
    "`make_sky`": lambda: None,
    "PySM": lambda: pysm_foregrounds(PLANCK),
    "Other models with CO": lambda: other_foregrounds(PLANCK),
    "Those, no CO, dust decorrelated by 5%": lambda: other_foregrounds(
        PLANCK, co=0, decorrelation=0.05
    ),
    "The same by 2%": lambda: other_foregrounds(PLANCK, co=0, decorrelation=0.02),
    "The same, not decorrelated": lambda: other_foregrounds(PLANCK, co=0),
    "With CO, and a ground survey": lambda: other_foregrounds(JOINED),
}


def squares(pipeline, maps, error, seed, regions):
    """Return the true and the predicted sums of squares, as (2, region, output)."""
    both = np.atleast_2d(error, uncertainty(pipeline, maps, 1, seed))
    kept = np.atleast_2d(confidence_mask(pipeline)) > 0
    return [[np.sum(m**2, axis=1, where=kept & r) for r in regions] for m in both]


def one_sky(foregrounds, cut, seed, adaptive, edge):
    instrument = PLANCK if foregrounds is None or len(foregrounds) == 9 else JOINED
    sky, seen = make_sky(instrument, NSIDE, random_state=seed), HIGH | (not cut)
    foregrounds = sky.sz + (sky.foregrounds if foregrounds is None else foregrounds)
    maps, options = foregrounds + sky.cmb + sky.noise, {"mask": seen}
    if instrument is JOINED:
        masks = [seen] * 9 + [seen & (simons_hits(NSIDE) > 0.1)] * 6
        options = {"mask": masks, "footprints": "each"}
    fwhm = 300 if edge else 180  # a beam that has not faded by lmax rings from afar
    pipeline = make_gilc(instrument, adaptive=adaptive, output_fwhm=fwhm, **options)
    union = ComponentUnion(pipeline, COMPONENTS)
    outputs = union.fit_transform(maps)
    whole = make_gilc(instrument, output_fwhm=fwhm, **{} if edge else options)[0].fit(
        maps
    )
    true, cmb, sz = (
        whole.inverse_transform(whole.transform(m))
        for m in (foregrounds, sky.cmb, sky.sz)
    )
    truths = {
        "foregrounds": true,
        "cmb": cmb[3],
        "y": sz[3] / instrument.response("sz")[3],
    }
    regions = [HIGH] if cut else [~HIGH, HIGH]
    return [
        squares(union.pipelines_[name], maps, outputs[name] - truth, seed, regions)
        for name, truth in truths.items()
    ]


def spans(sums):
    true, predicted = np.sum(sums, axis=0)
    ends = (
        (f"{r:.2f}" for r in (np.nanmin(row), np.nanmax(row)))
        for row in np.sqrt(true / np.where(predicted > 0, predicted, np.nan))
    )
    return ["–".join(dict.fromkeys(pair)) for pair in ends]


def simulated(n_skies, adaptive, edge, rows):
    print_header("Sky", "Output", "Plane", "Off the plane", "Cut sky")
    for index, (title, make) in enumerate(SKIES.items()):
        if rows and index not in rows:
            continue
        foregrounds = make()
        full, cut = (
            Parallel(-1)(
                delayed(one_sky)(foregrounds, cut, seed, adaptive, edge)
                for seed in range(n_skies)
            )
            for cut in (False, True)
        )
        for output, name in enumerate(("Foregrounds", "CMB", "y")):
            cells = [spans([sky[output] for sky in skies]) for skies in (full, cut)]
            print_row("" if output else title, name, *cells[0], *cells[1])


def one_real_sky(seed):
    pipeline, sky = load_run(Path(__file__).parents[1] / "examples/wmap_planck.toml")
    instrument = pipeline.set_params(needlets__n_jobs=1)[0].instrument
    (smica,) = read_sky(DATA / SMICA, Instrument([100], 5), units="K_CMB")
    alm, beams = hp.map2alm(smica, 256, iter=1), instrument.beams
    sharp = hp.gauss_beam(np.radians(5 / 60), 256)
    beams = [
        hp.gauss_beam(np.radians(b / 60), 256) if np.ndim(b) == 0 else b for b in beams
    ]
    rest = np.asarray(sky) - instrument.response("cmb")[:, None] * [
        hp.alm2map(hp.almxfl(alm, beam[:257] / sharp), 128) for beam in beams
    ]
    # The maps' own noise must stay, so it counts as truth, and new noise is drawn too.
    new = ResampledSkies(pipeline.fit(sky), sky, [seed]).component("cmb", "noise")[0]
    maps = rest + np.asarray(new)
    output = pipeline.fit_transform(maps)
    error = output - pipeline[0].inverse_transform(pipeline[0].transform(rest))
    return squares(pipeline, maps, error, seed, [~above(20, 128), above(20, 128)])


def real(n_skies):
    warnings.simplefilter("ignore", GILCWarning)
    true, predicted = np.sum([one_real_sky(seed) for seed in range(n_skies)], axis=0)
    print_header("Region", "K", "Ka", "Q", "V", "W", "100 GHz", "857 GHz")
    for title, row in zip(
        ("Plane", "Off the plane"), np.sqrt(true / predicted), strict=True
    ):
        print_row(title, *(f"{ratio:.2f}" for ratio in row))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=10)
    parser.add_argument("--rows", type=int, nargs="*", help="from 0; by default all")
    parser.add_argument("--edge", action="store_true", help="do not mask the truth")
    parser.add_argument("--default-method", action="store_true")
    parser.add_argument(
        "--real", action="store_true", help="WMAP and Planck less SMICA"
    )
    args = parser.parse_args()
    if args.real:
        real(args.skies)
    else:
        simulated(args.skies, not args.default_method, args.edge, args.rows)
