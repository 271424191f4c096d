"""Adaptive, masked and repeated jobs, each against its yardstick in the same run."""

import argparse
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from io import BytesIO
from pathlib import Path

import healpy as hp
import numpy as np
from common import (
    OUTPUT_FWHM,
    PLANCK,
    floor,
    median_times,
    peak_bytes,
    print_hardware,
    print_header,
    print_row,
    timed,
)

from gilc_sklearn import load_pipeline, make_gilc, save_pipeline, transform_each
from gilc_sklearn.datasets import make_sky

ROOT, RELEASE = Path(__file__).parents[1], "0a99de2"
LARGE_JOB = """
import resource, sys, time, warnings, numpy
from gilc_sklearn import Instrument, make_gilc
warnings.simplefilter("ignore")
sky, mask = (numpy.load(f"{sys.argv[1]}/{name}.npy") for name in ("sky", "mask"))
start, planck = time.perf_counter(), Instrument.preset("planck_bluebook")
options = {"output_fwhm": float(sys.argv[2]), "mask": mask, "n_jobs": 2}
make_gilc(planck, adaptive=True, **options).fit_transform(sky)
print(time.perf_counter() - start, resource.getrusage(0).ru_maxrss * 1024 / 1e9)
"""


def ragged_mask(nside):
    """Return a Galactic cut with a wavy edge, and 500 holes of 0.7°."""
    longitude, latitude = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    longitude = np.radians(longitude)
    mask = np.abs(latitude) > 12 + 12 * np.cos(longitude) + 3 * np.sin(7 * longitude)
    for place in np.random.default_rng(0).standard_normal((500, 3)):
        mask[hp.query_disc(nside, place, np.radians(0.7))] = False
    return mask


def sky_of(nside, fields="T", seed=0):
    return make_sky(
        PLANCK, nside, fields=fields, random_state=seed, dtype=np.float32
    ).total


def pipeline_for(nside, **options):
    return make_gilc(PLANCK, output_fwhm=OUTPUT_FWHM[nside], n_jobs=2, **options)


def fresh(nside, sky, mask, **options):
    """Return a job that meets a new mask each time, and so can reuse nothing."""
    turns = iter(range(1, 1000))

    def job():
        own = mask.copy()
        own[next(turns)] = False
        pipeline_for(nside, mask=own, **options).fit_transform(sky)

    return job


def plain():
    sky = sky_of(512)
    return partial(pipeline_for(512).fit_transform, sky), partial(floor, sky, 1024, 2)


def adaptive():
    sky = sky_of(256)
    return fresh(256, sky, ragged_mask(256), adaptive=True), partial(floor, sky, 512, 2)


def polarised():
    sky = sky_of(256, "EB")
    whole = partial(pipeline_for(256, fields="EB").fit_transform, sky)
    return fresh(256, sky, ragged_mask(256), fields="EB"), whole


def many(refit):
    skies = np.array([sky_of(128, seed=seed % 2) for seed in range(20)])
    pipeline = pipeline_for(128, adaptive=True, mask=ragged_mask(128)).fit(skies[0])
    each = partial(map, pipeline.fit_transform, skies[:5])
    job = (lambda: list(each())) if refit else partial(pipeline.transform, skies)
    return job, lambda: [floor(sky, 256, 2) for sky in skies[: 5 if refit else 20]]


JOBS = {
    "plain": ("The plain job, nside 512, over the floor", plain),
    "adaptive": ("Adaptive with the mask, nside 256, over the floor", adaptive),
    "polarised": ("Q and U with the mask, nside 256, over the full sky", polarised),
    "transform": (
        "20 skies through a fit, nside 128, over the floor",
        partial(many, False),
    ),
    "refit": ("5 skies fitted anew, nside 128, over the floor", partial(many, True)),
}


def large(nside):
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        np.save(f"{folder}/sky.npy", sky_of(nside))
        np.save(f"{folder}/mask.npy", ragged_mask(nside))
        command = [sys.executable, "-c", LARGE_JOB, folder, str(OUTPUT_FWHM[nside])]
        # Python imports the package from the folder that it starts in.
        now, then = (
            list(map(float, subprocess.check_output(command, cwd=place).split()))
            for place in (ROOT, folder)
        )
    title = f"Adaptive with the mask, nside {nside}, over {RELEASE}"
    print_row(
        f"{title} ({now[1]:.1f} and {then[1]:.1f} GB)",
        now[0],
        then[0],
        now[0] / then[0],
    )


def thousand():
    skies = [sky_of(128, seed=seed) for seed in range(4)]
    pipeline = pipeline_for(128, adaptive=True, mask=ragged_mask(128)).fit(skies[0])
    with tempfile.TemporaryDirectory() as folder:
        save_pipeline(f"{folder}/weights.gilc", pipeline)
        pipeline = load_pipeline(f"{folder}/weights.gilc")
    # The same four come round again, so that the time is not that of simulating.
    seconds, peaks = timed(
        lambda: [peak_bytes() for _ in transform_each(pipeline, skies * 250)]
    )
    yardstick = 25 * timed(lambda: [floor(sky, 256, 2) for sky in skies * 10])[0]
    memory = f"{peaks[99] / 1e9:.2f} GB after 100, {peaks[-1] / 1e9:.2f} at the end"
    print_row(
        f"1000 skies, over the floor ({memory})",
        seconds,
        yardstick,
        seconds / yardstick,
    )


def main(names, repeats, nside):
    print_hardware()
    print_header("Job", "s", "Yardstick, s", "Ratio")
    for name in names:
        if name == "large":
            large(nside)
        elif name == "thousand":
            thousand()
        else:
            ours, yardstick = median_times(JOBS[name][1](), repeats)
            print_row(JOBS[name][0], ours, yardstick, ours / yardstick)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "jobs", nargs="*", default=list(JOBS), help="or large, or thousand"
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--nside", type=int, default=2048, help="of the large job")
    args = parser.parse_args()
    main(args.jobs, args.repeats, args.nside)
