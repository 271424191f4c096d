"""The time, the memory and the error of CAR patches, whole and in tiles."""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import (
    in_new_process,
    peak_bytes,
    print_hardware,
    print_header,
    print_row,
    timed,
)
from patch_sky import GROUND, PatchSky
from pixell import curvedsky, enmap

from gilc_sklearn import make_gilc, make_ilc, read_sky, separate_in_tiles, write_sky

OUTPUT_BEAMS = 24000  # over lmax, in arcminutes: a beam that has faded by then


def pipeline_for(lmax, adaptive=False):
    make = make_gilc if adaptive else make_ilc
    options = {"lmax": lmax, "output_fwhm": OUTPUT_BEAMS / lmax, "n_jobs": 2}
    return make(GROUND, adaptive=adaptive, **options)


def simulate(path, width, height, arcmin, lmax, adaptive):
    """Write a sky, and return its CMB or, if adaptive, its foregrounds at 145 GHz."""
    sky = PatchSky(width, height, arcmin)
    write_sky(path, sky.observed(GROUND), GROUND, overwrite=True)
    truth = list(sky.foregrounds(GROUND))[1] if adaptive else sky.cmb
    return np.array(sky.smoothed(truth, OUTPUT_BEAMS / lmax), np.float32)


def separate(path, lmax, adaptive, tiled):
    pipeline = pipeline_for(lmax, adaptive)
    if tiled:
        seconds, maps = timed(lambda: separate_in_tiles(pipeline, path))
    else:
        sky = read_sky(path, GROUND)
        seconds, maps = timed(lambda: pipeline.fit_transform(sky))
    return seconds, peak_bytes() / 1e9, np.array(maps[1] if adaptive else maps)


def round_trip(path, lmax):
    maps = enmap.read_map(str(path))
    alms = curvedsky.map2alm(maps, lmax=lmax, spin=0, nthread=2)
    curvedsky.alm2map(alms, maps, spin=0, nthread=2)


JOBS = {  # width, height, pixel, lmax, adaptive, tiled
    "small": (20, 20, 2, 4000, False, False),
    "fine": (5, 5, 0.5, 17000, True, False),
    "half": (60, 30, 1, 8000, False, True),
    "wide": (120, 30, 1, 8000, False, True),
    "both": (60, 30, 2, 4000, False, True),
}


def main(names):
    print_hardware()
    print_header("Job", "s", "GB", "Error, µK", "Signal, µK", "Also")
    for name in names:
        width, height, arcmin, lmax, adaptive, tiled = JOBS[name]
        with tempfile.TemporaryDirectory() as folder:
            path, note = Path(folder) / "sky.fits", ""
            truth = in_new_process(simulate, path, *JOBS[name][:5])
            seconds, peak, maps = in_new_process(separate, path, *JOBS[name][3:])
            if name == "small":
                note = f"pixell: {timed(partial(round_trip, path, lmax))[0]:.1f} s"
            elif name == "both":
                whole = in_new_process(separate, path, lmax, adaptive, False)[2]
                error, apart = np.std(whole - truth), np.std(maps - whole)
                note = (
                    f"whole: {error:.2f} µK; they differ by {apart / error:.2f} of that"
                )
        title = f"{width}° × {height}° at {arcmin}′, lmax {lmax}" + ", tiles" * tiled
        print_row(
            title, seconds, peak, float(np.std(maps - truth)), float(truth.std()), note
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="+", choices=JOBS)
    main(parser.parse_args().jobs)
