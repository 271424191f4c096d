"""Regions, shared weights and moments beside BROOM 0.2.1: LiteBIRD's CMB on PySM."""

import argparse
import tempfile
from pathlib import Path

import healpy as hp
import numpy as np
from broom_runner import run_broom
from common import (
    above,
    median_times,
    pooled,
    print_hardware,
    print_header,
    print_row,
    rms,
    timed,
)
from skies import pysm_sky

from gilc_sklearn import Emission, Instrument, equal_area_regions, make_gilc, make_ilc
from gilc_sklearn.datasets import make_sky

LITEBIRD, FWHM = Instrument.preset("litebird"), 70.5
DUST = {"beta": 1.54, "temperature": 20, "pivot": 353}  # BROOM's defaults
SYNCHROTRON = {"beta": -3, "pivot": 30}
LAWS = {
    "0d": ("dust", DUST),
    "0s": ("synchrotron", SYNCHROTRON),
    "1bd": ("dust_beta", DUST),
    "1bs": ("synchrotron_beta", SYNCHROTRON),
    "2bd": ("dust_beta_beta", DUST),
}


def e_and_b(stokes):
    alms = hp.map2alm([0 * stokes[0], *stokes], 2 * args.nside)[1:]
    return np.array([hp.alm2map(alm, args.nside) for alm in alms])


def moments(residuals):
    """Return our settings and BROOM's for the same constraints."""
    ours = []
    for key, residual in residuals.items():
        name, law = LAWS[key]
        # At the pivot our laws are 1 µK_RJ. BROOM's are 1 µK_CMB, times the
        # black body's occupation number for dust.
        unit = Instrument([law["pivot"]], 0, units="uK_RJ").response("cmb")[0]
        if law is DUST:
            unit /= np.expm1(0.04799243 * law["pivot"] / law["temperature"])
        ours.append(Emission(name, **law, residual=residual / unit))
    theirs = [{"components": [*residuals]}, {"deprojection": [*residuals.values()]}]
    return {"deproject": tuple(ours)}, {"method": "cilc", "constraints": theirs}


def jobs(sky, folder):
    foregrounds = make_gilc(LITEBIRD, fields="EB", output_fwhm=300).fit_transform(sky)
    low, high = np.hypot(*foregrounds[[7, -1]].swapaxes(0, 1))
    labels = equal_area_regions(high / low, 10)
    np.save(folder / "labels.npy", labels)
    regions = {
        "method": "mcilc",
        "path_patches": str(folder / "labels.npy"),
        "reduce_mcilc_bias": False,
        "adapt_nside": False,
    }
    return {
        "Ten regions": ({"regions": labels}, regions),
        "Weights shared by Q and U": ({"shared": "QU"}, {"method": "prilc"}),
        "Second moments": moments(dict.fromkeys(LAWS, 0.0)),
        "Partial deprojection": moments({"0d": 0.0, "0s": 0.0, "1bd": 0.005}),
    }


def one_seed(seed):
    """Return each job's seconds, and its errors in E and B, for BROOM and for us."""
    sky = pysm_sky(LITEBIRD, seed, "EB", args.nside)[0]
    cmb = make_sky(LITEBIRD, args.nside, fields="EB", random_state=seed).cmb
    truth, high, found = e_and_b(cmb[0]), above(20, args.nside), {}  # 40 GHz has 70.5′
    with tempfile.TemporaryDirectory() as folder:
        for name, (ours, theirs) in jobs(sky, Path(folder)).items():
            pipeline = make_ilc(
                LITEBIRD, fields="EB", output_fwhm=FWHM, n_jobs=2, **ours
            )
            output = e_and_b(pipeline.fit_transform(sky))
            job = LITEBIRD, sky.copy(), None, pipeline[0].windows_.argmax(axis=1), FWHM
            slow, maps = timed(lambda j=job, o=theirs: run_broom(*j, "EB", **o))
            (fast,) = median_times([lambda p=pipeline: p.fit_transform(sky)], 5)
            found[name] = [slow, fast], [rms(m - truth, high) for m in (maps, output)]
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, default=128)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    print_hardware()
    runs = [one_seed(seed) for seed in range(args.seeds)]
    print_header("Job", "BROOM, s", "Ours, s", "Times faster", "Error in E", "In B")
    for name in runs[0]:
        times, errors = zip(*(run[name] for run in runs), strict=True)
        (slow, fast), (theirs, ours) = np.median(times, axis=0), pooled(errors)
        print_row(name, slow, fast, slow / fast, *ours / theirs)
