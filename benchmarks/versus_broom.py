"""Time and error against BROOM 0.2.1, on the same maps and at the same output beam."""

import argparse
from pathlib import Path

import healpy as hp
import numpy as np
from common import (
    OUTPUT_FWHM,
    PLANCK,
    above,
    geometric_mean,
    median_times,
    pooled,
    power_lost,
    print_hardware,
    print_header,
    print_row,
    rebeam,
    rms,
    timed,
)
from skies import PYSM_NSIDE, pysm_sky

from gilc_sklearn import Instrument, make_gilc, make_ilc
from gilc_sklearn.datasets import make_sky


def broom(name, *job, **options):
    """Return BROOM's seconds and maps. Kept maps are read back, with no time."""
    path = args.keep and args.keep / f"{name}.npy"
    if path and path.exists():
        return np.nan, np.load(path)
    from broom_runner import run_broom

    seconds, maps = timed(lambda: run_broom(*job, **options))
    if path:
        np.save(path, maps)
    return seconds, maps


def both(make, instrument, **params):
    return [make(instrument, adaptive=on, n_jobs=2, **params) for on in (False, True)]


def nuisance(instrument, nside, seed, fields="T"):
    sky = make_sky(instrument, nside, fields=fields, random_state=1000 + seed)
    return sky.component("cmb", "noise")


def one_seed(seed, job, nside):
    """Return the errors of BROOM and of our two methods, and the power that we lose."""
    fwhm, high = OUTPUT_FWHM[nside], above(20, nside)
    sky = make_sky(PLANCK, nside, random_state=seed)
    ours = both(make_ilc if job == "nilc" else make_gilc, PLANCK, output_fwhm=fwhm)
    outputs = [pipeline.fit_transform(sky.total) for pipeline in ours]
    peaks, options = ours[0][0].windows_.argmax(axis=1), {}
    if job == "best":
        peaks, options = [0, 2 * nside], {"ilc_bias": 0, "m_bias": -1}
    if job == "nilc":
        wanted, other = sky.cmb, None
        truth = rebeam(wanted[-1:], PLANCK.beams[-1:], fwhm)
    else:
        wanted, other = sky.foregrounds, nuisance(PLANCK, nside, seed)
        truth = rebeam(wanted, PLANCK.beams, fwhm)
    theirs, output = broom(
        f"{job}_{nside}_{seed}", PLANCK, sky.total.copy(), other, peaks, fwhm, **options
    )
    if np.isfinite(theirs):
        times = median_times([lambda p=p: p.fit_transform(sky.total) for p in ours], 5)
        print_row(seed, theirs, *times, *theirs / times)
    errors = [rms(maps - truth, high) for maps in (output, *outputs)]
    return errors, [power_lost(p, wanted, truth, high) for p in ours]


def temperature(job, nside):
    print_header("seed", "BROOM, s", "default", "adaptive", "times faster", "adaptive")
    runs = [one_seed(seed, job, nside) for seed in range(args.seeds)]
    errors, lost = map(np.array, zip(*runs, strict=True))
    theirs, *ours = pooled(errors)
    print_header("Map", *(["CMB"] if job == "nilc" else PLANCK.names), "mean to 217")
    print_row("BROOM, µK", *theirs, geometric_mean(theirs))
    for index, name in enumerate(["Default", "Adaptive"]):
        ratios, each = ours[index] / theirs, errors[:, index + 1] / errors[:, 0]
        print_row(name, *ratios, geometric_mean(ratios))
        print_row("Its worst sky", *each.max(axis=0), geometric_mean(each).max())
        print_row(
            "% of power lost", *(f"{v:.1f}" for v in lost[:, index].mean(axis=0)), ""
        )


def b_modes():
    """LiteBIRD on PySM: the power of the error in B at 100 GHz, 120′ and |b| > 20°."""
    litebird, lmax, high = Instrument.preset("litebird"), 128, above(20, PYSM_NSIDE)

    def b_map(stokes):
        return hp.alm2map(hp.map2alm([0 * stokes[0], *stokes], lmax)[2], PYSM_NSIDE)

    def power(values):
        terms = hp.anafast(values * high, lmax=lmax) * (2 * np.arange(lmax + 1) + 1)
        return terms[2:30].sum(), terms[30:101].sum()

    errors, lost, left = [], [], []
    for seed in range(args.seeds):
        sky, foregrounds = pysm_sky(litebird, seed, "EB")
        cmb = make_sky(litebird, PYSM_NSIDE, fields="EB", random_state=seed).cmb
        truth, true_cmb = rebeam(
            [b_map(m[6]) for m in (foregrounds, cmb)], [37.8] * 2, 120
        )
        ours = both(make_gilc, litebird, fields="EB", output_fwhm=120)
        runs = [timed(lambda p=p, sky=sky: p.fit_transform(sky)) for p in ours]
        outputs = [b_map(maps[6]) for _, maps in runs]
        other = nuisance(litebird, PYSM_NSIDE, seed, "EB")
        job = litebird, sky, other, [0, 64, lmax], 120
        seconds, theirs = broom(f"b_modes_{seed}", *job)
        print(
            "BROOM, default, adaptive, s:",
            np.round([seconds, *(t for t, _ in runs)], 2),
        )
        errors.append([power(maps - truth) for maps in (theirs[6], *outputs)])
        for found, part, whole in ((lost, foregrounds, truth), (left, cmb, true_cmb)):
            kept = [power(b_map(pipeline.transform(part)[6])) for pipeline in ours]
            found.append(100 * np.divide(kept, power(whole)))
    errors = np.array(errors)
    print_header(
        "Method",
        "ℓ",
        "over BROOM",
        "worst sky",
        "% of power lost",
        "% of CMB power left",
    )
    for method, part in np.ndindex(2, 2):
        ours, theirs = errors[:, method + 1, part], errors[:, 0, part]
        print_row(
            ["Default", "Adaptive"][method],
            ["2 to 29", "30 to 100"][part],
            ours.mean() / theirs.mean(),
            (ours / theirs).max(),
            100 - np.mean(lost, axis=0)[method, part],
            np.mean(left, axis=0)[method, part],
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "job",
        nargs="?",
        default="gilc",
        choices=["gilc", "nilc", "best", "b_modes"],
        help="best is BROOM's lowest error at nside 128; the others get our bands",
    )
    parser.add_argument("--nside", type=int, default=256, choices=OUTPUT_FWHM)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--keep", type=Path, help="a folder to reuse BROOM's maps from")
    args = parser.parse_args()
    print_hardware()
    if args.job == "b_modes":
        b_modes()
    else:
        temperature(args.job, 128 if args.job == "best" else args.nside)
