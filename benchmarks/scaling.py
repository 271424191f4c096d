"""Time and peak memory as nside and the number of channels grow, in float32."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from common import (
    OUTPUT_FWHM,
    PLANCK,
    above,
    floor,
    in_new_process,
    peak_bytes,
    print_hardware,
    print_header,
    print_row,
    timed,
)

from gilc_sklearn import Instrument, make_gilc
from gilc_sklearn._covariance.windows import run_memory
from gilc_sklearn._estimators.base import state_of
from gilc_sklearn.datasets import make_sky

CASES = {
    "nside": [(9, n, 2 * n, "plain") for n in (256, 512, 1024)],
    "channels": [
        (n, 256, 512, job) for job in ("plain", "cut", "adaptive") for n in (9, 90)
    ],
    "jobs": [
        (9, 1024, 2048, job) for job in ("cut", "adaptive", "adaptive, cut", "IQU, cut")
    ],
    "largest": [(9, 2048, 4000, job) for job in ("plain", "adaptive, cut")],
    "largest_iqu": [(9, 2048, 4000, "IQU")],
}


def instrument_of(n_channels):
    """Return the Blue Book's Planck, with channels added between its own."""
    if n_channels == len(PLANCK):
        return PLANCK
    position = np.linspace(0, len(PLANCK) - 1, n_channels)
    columns = (PLANCK.frequencies, PLANCK.beams, PLANCK.depths)
    return Instrument(
        *(np.exp(np.interp(position, range(9), np.log(c))) for c in columns)
    )


def fields_of(job):
    return "TEB" if "IQU" in job else "T"


def simulate(path, n_channels, nside, lmax, fields):
    sky = make_sky(
        instrument_of(n_channels),
        nside,
        lmax=lmax,
        fields=fields,
        random_state=0,
        dtype=np.float32,
    )
    # In two parts, since the largest polarised sky takes 28 GB to make at once.
    galaxy = ("dust", "synchrotron", "freefree", "spinning_dust")
    np.save(path, sky.component(*galaxy, "radio", "infrared"))
    saved = np.load(path, mmap_mode="r+")
    saved += sky.component("cib", "cmb", "sz", "noise")
    saved.flush()


def measure(path, n_channels, nside, lmax, job):
    sky, mask = np.load(path), above(20, nside) if "cut" in job else None
    pipeline = make_gilc(
        instrument_of(n_channels),
        lmax=lmax,
        output_fwhm=OUTPUT_FWHM[nside],
        fields=fields_of(job),
        mask=mask,
        adaptive="adaptive" in job,
        n_jobs=2,
    )
    seconds, output = timed(lambda: pipeline.fit_transform(sky))
    peak = peak_bytes()
    if not all(np.isfinite(maps).all(where=mask is None or mask) for maps in output):
        raise ArithmeticError("The output holds bad pixels.")
    del output
    least, _ = timed(lambda: floor(sky, lmax, 2))
    return (
        seconds,
        seconds / least,
        peak / 1e9,
        estimate(pipeline, sky) / 1e9,
    )


def estimate(pipeline, sky):
    found = state_of(pipeline["covariance"])
    plans = [each.tilings for each in (found, found.narrow) if each]
    return sky.nbytes + run_memory(found.frame, plans, sky.itemsize, 2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("growth", choices=CASES)
    cases = CASES[parser.parse_args().growth]
    print_hardware()
    print_header(
        "channels",
        "nside",
        "lmax",
        "job",
        "s",
        "over the floor",
        "peak, GB",
        "input and estimate, GB",
    )
    with tempfile.TemporaryDirectory() as folder:
        for *size, job in cases:
            path = Path(folder) / f"{size} {fields_of(job)}.npy"
            if not path.exists():
                in_new_process(simulate, path, *size, fields_of(job))
            print_row(*size, job, *in_new_process(measure, path, *size, job))
