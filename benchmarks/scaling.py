"""Time and peak memory as nside and the number of channels grow, in float32."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from common import (
    OUTPUT_FWHM,
    PLANCK,
    bare_transforms,
    in_new_process,
    peak_bytes,
    print_hardware,
    print_header,
    print_row,
    timed,
)

from gilc_sklearn import Instrument, make_gilc
from gilc_sklearn._needlets.fitting import job_memory
from gilc_sklearn._pixels import Healpix
from gilc_sklearn.datasets import make_sky

CASES = {
    "nside": [(9, 256, 512), (9, 512, 1024), (9, 1024, 2048), (9, 2048, 4000)],
    "channels": [(9, 256, 512), (30, 256, 512), (90, 256, 512)],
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


def simulate(path, n_channels, nside, lmax):
    sky = make_sky(
        instrument_of(n_channels), nside, lmax=lmax, random_state=0, dtype=np.float32
    )
    np.save(path, sky.total)


def measure(path, n_channels, nside, lmax):
    sky = np.load(path)
    pipeline = make_gilc(
        instrument_of(n_channels), lmax=lmax, output_fwhm=OUTPUT_FWHM[nside], n_jobs=2
    )
    seconds, output = timed(lambda: pipeline.fit_transform(sky))
    peak = peak_bytes()
    if not np.isfinite(output).all():
        raise ArithmeticError("The output holds bad pixels.")
    bare, _ = timed(lambda: bare_transforms(sky, pipeline[0], 2))
    rule = sky.nbytes + job_memory(
        n_channels, Healpix(nside), lmax, sky.itemsize, 2, False
    )
    return seconds, bare, seconds / bare, peak / 1e9, rule / 1e9


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("growth", choices=CASES)
    cases = CASES[parser.parse_args().growth]
    print_hardware()
    print_header(
        "channels",
        "nside",
        "lmax",
        "job, s",
        "bare, s",
        "job / bare",
        "peak, GB",
        "input and estimate, GB",
    )
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "sky.npy"
            in_new_process(simulate, path, *case)
            print_row(*case, *in_new_process(measure, path, *case))
