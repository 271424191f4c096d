"""The adaptive method's error over the default's, where no other code is needed."""

import argparse

import healpy as hp
import numpy as np
from common import (
    PLANCK,
    above,
    geometric_mean,
    pooled,
    power_lost,
    print_header,
    print_row,
    rebeam,
    rms,
)
from skies import PYSM_NSIDE, pysm_sky

from gilc_sklearn import make_gilc, make_ilc
from gilc_sklearn.datasets import make_sky


def report(cases):
    """Take for each case, as (sky, method, map), the errors and the power lost."""
    print_header(
        "Case",
        "Default",
        "Adaptive",
        "Ratio",
        "Worst sky",
        "% of power lost, default",
        "adaptive",
    )
    for name, runs in cases.items():
        errors, lost = np.moveaxis(runs, 2, 0)
        default, adaptive = geometric_mean(pooled(errors))
        worst = geometric_mean(errors[:, 1] / errors[:, 0]).max()
        lost = lost.mean(axis=0)[:, :6].mean(axis=1)
        print_row(
            name,
            default,
            adaptive,
            adaptive / default,
            worst,
            *(f"{v:.1f}" for v in lost),
        )


def measure(pipeline, sky, wanted, truth, region):
    error = rms(pipeline.transform(sky) - truth, region)
    return error, power_lost(pipeline, wanted, truth, region)


def fit_both(make, sky, **params):
    return [
        make(PLANCK, adaptive=on, n_jobs=-1, **params).fit(sky) for on in (False, True)
    ]


def full_sky(n_seeds):
    """nside 256 and 30′. Compton y is in units of 10⁻⁶."""
    high, plane, cases = above(20, 256), ~above(10, 256), {}
    for seed in range(n_seeds):
        sky = make_sky(PLANCK, 256, random_state=seed)
        foregrounds = rebeam(sky.foregrounds, PLANCK.beams, 30)
        cmb, y = (rebeam(m[3:4], PLANCK.beams[3:4], 30) for m in (sky.cmb, sky.sz))
        y /= 1e-6 * PLANCK.response("sz")[3]
        gilc = fit_both(make_gilc, sky.total, output_fwhm=30)
        ilc = fit_both(make_ilc, sky.total, output_fwhm=30)
        sz = fit_both(
            make_ilc, sky.total, output_fwhm=30, preserve=1e-6 * PLANCK.response("sz")
        )
        for name, (pipelines, *job) in {
            "Foregrounds": (gilc, sky.foregrounds, foregrounds, high),
            "Foregrounds in the plane": (gilc, sky.foregrounds, foregrounds, plane),
            "The CMB": (ilc, sky.cmb, cmb, high),
            "Compton y": (sz, sky.sz, y, high),
        }.items():
            cases.setdefault(name, []).append(
                [measure(p, sky.total, *job) for p in pipelines]
            )
    report(cases)


def cut_sky(n_seeds):
    """nside 128 and 120′, cut at |b| < 20°, with the error at |b| > 25°."""
    cases = {}
    for seed in range(n_seeds):
        sky = make_sky(PLANCK, 128, random_state=seed)
        truth = rebeam(sky.foregrounds, PLANCK.beams, 120)
        job = sky.total, sky.foregrounds, truth, above(25, 128)
        cut = {"output_fwhm": 120, "mask": above(20, 128)}
        default, adaptive = fit_both(make_gilc, sky.total, **cut)
        blind = make_gilc(PLANCK, adaptive=True, prior=False, **cut).fit(sky.total)
        whole = make_gilc(PLANCK, output_fwhm=120).fit(sky.total)
        default, adaptive, blind, whole = (
            measure(p, *job) for p in (default, adaptive, blind, whole)
        )
        for name, pair in {
            "Both cut": (default, adaptive),
            "Both cut, `prior=False`": (default, blind),
            "The default uncut": (whole, adaptive),
        }.items():
            cases.setdefault(name, []).append(pair)
    report(cases)


def pysm(n_seeds):
    """PySM's foregrounds with Planck's channels, at nside 64 and 180′."""
    high, cases = above(20, PYSM_NSIDE), {}
    for seed in range(n_seeds):
        sky, foregrounds = pysm_sky(PLANCK, seed)
        job = sky, foregrounds, rebeam(foregrounds, PLANCK.beams, 180), high
        for name, mask in {
            "PySM": None,
            "PySM, cut at 15°": above(15, PYSM_NSIDE),
        }.items():
            pipelines = fit_both(make_gilc, sky, output_fwhm=180, mask=mask)
            cases.setdefault(name, []).append([measure(p, *job) for p in pipelines])
    report(cases)


def sources(n_seeds):
    """The 200 brightest radio sources at |b| > 20°, at 70 GHz, nside 512 and 14′."""
    found, width = [], np.radians(14 / 60)
    for seed in range(n_seeds):
        sky = make_sky(PLANCK, 512, random_state=seed)
        radio = sky.component("radio")
        outputs = [
            p.transform(radio)[2]
            for p in fit_both(make_gilc, sky.total, output_fwhm=14)
        ]
        truth = radio[2]
        bright = np.argsort(-truth * above(20, 512))[:5000]
        is_peak = truth[bright] > truth[hp.get_all_neighbours(512, bright)].max(axis=0)
        for pixel in bright[is_peak][:200]:
            core, inner, outer = (
                hp.query_disc(512, hp.pix2vec(512, pixel), radius * width)
                for radius in (1, 1.5, 5)
            )
            ring = np.setdiff1d(outer, inner)
            found.append(
                [
                    (
                        m[core].sum() / truth[core].sum(),
                        np.sqrt(np.mean((m[ring] - truth[ring]) ** 2)) / truth[pixel],
                    )
                    for m in outputs
                ]
            )
    print_header(
        "Method", "% of flux kept", "tenth percentile", "ringing, % of the peak"
    )
    for name, (flux, ringing) in zip(
        ["Default", "Adaptive"], 100 * np.moveaxis(found, 0, 2), strict=True
    ):
        print_row(name, np.median(flux), np.percentile(flux, 10), np.median(ringing))


if __name__ == "__main__":
    tables = {table.__name__: table for table in (full_sky, cut_sky, pysm, sources)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--seeds", type=int, default=6)
    args = parser.parse_args()
    tables[args.table](args.seeds)
