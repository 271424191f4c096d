"""The mean and the scatter of r over simulated skies, in units of 0.001."""

import argparse

import healpy as hp
import numpy as np
from common import above, print_hardware, print_header, print_row, timed
from joblib import Parallel, delayed
from skies import PYSM_NSIDE as NSIDE
from skies import pysm_foregrounds, simons_hits

from gilc_sklearn import Instrument, make_b_mode_ilc, make_ilc
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.noise import Atmosphere
from gilc_sklearn.results import tensor_ratio

LITEBIRD, HIGH = Instrument.preset("litebird"), above(26.7, NSIDE)  # 55% of the sky


def simons():
    """Return the small telescopes with a filter, their noise, and their footprint."""
    sat, hits = Instrument.preset("so_sat"), simons_hits(NSIDE)
    transfer = 1 - np.exp(-((np.arange(2 * NSIDE + 1) / 25) ** 4))
    sat = Instrument(sat.frequencies, sat.beams, sat.depths, transfers=transfer)
    seen = above(20, NSIDE) & (hits > 0.1 * hits.max())
    hits = np.where(seen, hits, hits[seen].mean())
    return sat, Atmosphere.preset("so_sat", sat, hits=hits, filtered=True), seen


def filtered(maps, transfer):
    e, b = hp.map2alm_spin(maps, 2, 2 * NSIDE)
    alms = [hp.almxfl(alm, transfer) for alm in (e, b)]
    return hp.alm2map_spin(alms, NSIDE, 2, 2 * NSIDE)


def one_sky(case, foregrounds, seed, n_jobs=None):
    instrument, noise, region, options = LITEBIRD, None, HIGH, {}
    if case.get("ground"):
        (instrument, noise, region), options = simons(), {"ell_range": (30, 128)}
        foregrounds = [filtered(m, instrument.transfers[0]) for m in foregrounds]
    sky = make_sky(
        instrument,
        NSIDE,
        fields="EB",
        r=case.get("r", 0),
        noise=noise,
        random_state=seed,
    )
    maps = (
        sky.total
        if foregrounds is None
        else sky.component("cmb", "noise") + foregrounds
    )
    settings = {"mask": region if case.get("masked", True) else None, "noise": noise}
    pipeline = case.get("make", make_b_mode_ilc)(
        instrument, fields="EB", n_jobs=n_jobs, **settings
    )
    seconds, found = timed(
        lambda: tensor_ratio(pipeline.fit(maps), maps, region, seed, **options)
    )
    return found.r, found.sigma, found.r_without_template, seconds


CASES = {
    "PySM": {},
    "PySM, fitted on the whole sky": {"masked": False},
    "PySM, `make_ilc` on the whole sky": {"masked": False, "make": make_ilc},
    "PySM, r = 0.005": {"r": 0.005},
    "PySM, curved synchrotron": {"sky": {"curvature": -0.05}},
    "PySM, dust that decorrelates by 2%": {"sky": {"decorrelation": 0.02}},
    "`make_sky`": {"sky": None},
    "Simons Observatory, PySM": {"ground": True},
}


def main(n_skies, chosen):
    print_hardware()
    print_header("Sky", "Mean r", "σ(r)", "Scatter over σ", "Mean r with no template")
    for index, (title, case) in enumerate(CASES.items()):
        if chosen and index not in chosen:
            continue
        instrument = Instrument.preset("so_sat") if case.get("ground") else LITEBIRD
        foregrounds = case.get("sky", {})
        if foregrounds is not None:
            foregrounds = pysm_foregrounds(instrument, "EB", **foregrounds)
        rows = Parallel(-1)(
            delayed(one_sky)(case, foregrounds, seed) for seed in range(n_skies)
        )
        r, sigma, bare, _ = 1e3 * np.transpose(rows)
        mean = f"{r.mean():.1f} ± {r.std(ddof=1) / np.sqrt(n_skies):.1f}"
        ratio = f"{r.std(ddof=1) / sigma.mean():.2f}"
        print_row(title, mean, f"{sigma.mean():.1f}", ratio, f"{bare.mean():.1f}")
    seconds = one_sky({}, pysm_foregrounds(LITEBIRD, "EB"), 0, n_jobs=-1)[-1]
    print(f"\nOne sky, from maps to r: {seconds:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=30)
    parser.add_argument(
        "--rows", type=int, nargs="*", help="from 0; the default is all"
    )
    args = parser.parse_args()
    main(args.skies, args.rows)
