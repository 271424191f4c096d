"""Time and error against BROOM 0.2.1, on the same maps, bands and output beam."""

import argparse

import numpy as np
from broom_runner import run_broom
from common import (
    OUTPUT_FWHM,
    PLANCK,
    TUNED,
    above,
    median_times,
    pooled,
    print_hardware,
    print_header,
    print_row,
    rebeam,
    rms,
    timed,
)
from sklearn.pipeline import make_pipeline

from gilc_sklearn import ConstrainedILC, make_gilc
from gilc_sklearn.datasets import make_sky


def one_seed(seed, nside, nilc):
    """Return BROOM's time and ours, the errors, and the foreground power lost."""
    fwhm, high = OUTPUT_FWHM[nside], above(20, nside)
    sky = make_sky(PLANCK, nside, random_state=seed)
    default, tuned = (
        make_gilc(PLANCK, output_fwhm=fwhm, n_jobs=2, **p) for p in ({}, TUNED)
    )
    if nilc:
        default, tuned = (
            make_pipeline(*p[:2], ConstrainedILC(n_jobs=2)) for p in (default, tuned)
        )
        truth, nuisance = rebeam(sky.cmb[-1:], PLANCK.beams[-1:], fwhm), None
    else:
        truth = rebeam(sky.foregrounds, PLANCK.beams, fwhm)
        nuisance = make_sky(PLANCK, nside, random_state=1000 + seed).component(
            "cmb", "noise"
        )
    outputs = [pipeline.fit_transform(sky.total) for pipeline in (default, tuned)]
    peaks = default[0].windows_.argmax(axis=1)
    theirs, output = timed(
        lambda: run_broom(PLANCK, sky.total.copy(), nuisance, peaks, fwhm)
    )
    (ours,) = median_times([lambda: default.fit_transform(sky.total)], 5)
    errors = [rms(maps - truth, high) for maps in (output, *outputs)]
    wanted = sky.cmb if nilc else sky.foregrounds
    kept = [rms(p.transform(wanted), high) / rms(truth, high) for p in (default, tuned)]
    print_row(seed, theirs, ours, theirs / ours)
    return theirs / ours, errors, 1 - np.square(kept)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, default=256, choices=OUTPUT_FWHM)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--nilc", action="store_true", help="compare the ILC of the CMB"
    )
    args = parser.parse_args()
    print_hardware()
    print_header("seed", "BROOM, s", "ours, s", "times faster")
    runs = [one_seed(seed, args.nside, args.nilc) for seed in range(args.seeds)]
    speed, errors, lost = map(np.array, zip(*runs, strict=True))
    broom, default, tuned = pooled(errors)
    worst = (errors[:, 1] / errors[:, 0]).max(axis=0)
    print_header(
        "map",
        "BROOM, µK",
        "default / BROOM",
        "worst seed",
        "tuned / BROOM",
        "% of power lost, default",
        "tuned",
    )
    names = ["CMB"] if args.nilc else PLANCK.names
    for row in zip(
        names,
        broom,
        default / broom,
        worst,
        tuned / broom,
        *100 * lost.mean(axis=0),
        strict=True,
    ):
        print_row(*row)
    means = [np.exp(np.log(ours / broom)[:6].mean()) for ours in (default, tuned)]
    print(f"\nMedian speed-up {np.median(speed):.0f}.")
    print(f"Geometric mean to 217 GHz: default {means[0]:.3f}, tuned {means[1]:.3f}.")
