"""Masked, polarised, adaptive and CAR jobs, against the plain one and the floor."""

import argparse
import subprocess
import sys
import tarfile
import tempfile
from io import BytesIO
from pathlib import Path

import healpy as hp
import numpy as np
from common import (
    OUTPUT_FWHM,
    PLANCK,
    above,
    floor,
    print_hardware,
    print_header,
    print_row,
    timed,
)
from joblib.externals.loky import get_reusable_executor
from pixell import curvedsky, enmap
from sklearn.model_selection import GridSearchCV

from gilc_sklearn import EachSky, make_gilc
from gilc_sklearn.datasets import SimulatedSkies, make_sky

ROOT, RELEASE = Path(__file__).parents[1], "1391136"
PLAIN_JOB = """
import sys, time, warnings, numpy
from gilc_sklearn import Instrument, make_gilc
warnings.simplefilter("ignore")
sky, planck = numpy.load(sys.argv[1]), Instrument.preset("planck_bluebook")
for _ in range(2):
    start = time.perf_counter()
    make_gilc(planck, output_fwhm=float(sys.argv[2]), n_jobs=2).fit_transform(sky)
print(time.perf_counter() - start)
"""


def job(sky, nside, n_jobs=2, **options):
    pipeline = make_gilc(
        PLANCK, output_fwhm=OUTPUT_FWHM[nside], n_jobs=n_jobs, **options
    )
    return lambda: pipeline.fit_transform(sky)


def in_car(sky, nside):
    """Return the maps on rows as fine as HEALPix's, with 1.5 times its pixels."""
    shape, wcs = enmap.fullsky_geometry(res=np.pi / (3 * nside), variant="fejer1")
    maps = enmap.empty((len(sky), *shape), wcs, sky.dtype)
    for source, target in zip(sky, maps, strict=True):
        alm = hp.map2alm(source, 2 * nside, iter=0).astype(np.complex64)
        curvedsky.alm2map(alm, target, spin=0)
    return maps


def ragged_mask(nside):
    """Return a Galactic cut with a wavy edge and 2000 holes, which spares no ring."""
    latitude, longitude = hp.pix2ang(nside, np.arange(12 * nside**2))
    latitude = np.abs(90 - np.degrees(latitude))
    mask = latitude > 12 + 12 * np.cos(longitude) + 3 * np.sin(7 * longitude)
    for place in np.random.default_rng(0).standard_normal((2000, 3)):
        mask[hp.query_disc(nside, place, np.radians(0.5))] = False
    return mask


def masks_and_methods(nside, repeats):
    iqu = make_sky(PLANCK, nside, fields="TEB", random_state=0, dtype=np.float32).total
    t, qu = iqu[:, 0].copy(), iqu[:, 1:].copy()
    cut, ragged = above(20, nside), ragged_mask(nside)
    cap = hp.pix2vec(nside, np.arange(12 * nside**2))[2] > 0.9
    jobs = {
        "floor T": lambda: floor(t, 2 * nside, 2),
        "T": job(t, nside),
        "T on one thread": job(t, nside, n_jobs=1),
        "T, cut at 20°": job(t, nside, mask=cut),
        "T, cap of 5%": job(t, nside, mask=cap),
        "T, ragged mask": job(t, nside, mask=ragged),
        "T, adaptive": job(t, nside, adaptive=True),
        "T in CAR": job(in_car(t, nside), nside, lmax=2 * nside),
        "floor Q, U": lambda: floor(qu, 2 * nside, 2),
        "Q, U": job(qu, nside, fields="EB"),
        "Q, U, cut at 20°": job(qu, nside, fields="EB", mask=cut),
        "Q, U, ragged mask": job(qu, nside, fields="EB", mask=ragged),
    }
    # In turn, so that a slow spell of the machine hits all alike.
    times = np.array([[timed(j)[0] for j in jobs.values()] for _ in range(repeats)])
    seconds = dict(zip(jobs, times.T, strict=True))
    print_header("Job", "s", "over the full sky's", "over the floor")
    for name, found in seconds.items():
        full = "Q, U" if "Q" in name else "T"
        ratios = found / [seconds[full], seconds[f"floor {full}"]]
        print_row(name, np.median(found), *np.median(ratios, axis=1))


def against_the_release(nside, repeats):
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        path = Path(folder) / "sky.npy"
        np.save(path, make_sky(PLANCK, nside, random_state=0, dtype=np.float32).total)
        command = [sys.executable, "-c", PLAIN_JOB, path, str(OUTPUT_FWHM[nside])]
        # Python imports the package from the folder that it starts in.
        now, then = np.transpose(
            [
                [float(subprocess.check_output(command, cwd=c)) for c in (ROOT, folder)]
                for _ in range(repeats)
            ]
        )
    print_header("Plain job, s", f"at {RELEASE}, s", "ratio")
    print_row(np.median(now), np.median(then), np.median(now / then))


def grid_search(nside, repeats):
    X = SimulatedSkies(PLANCK, nside, range(3), dtype=np.float32)
    plain, y = job(X[0], nside), X.component("foregrounds")
    pipeline = make_gilc(PLANCK, output_fwhm=OUTPUT_FWHM[nside])
    print_header("Candidates", "skies", "one fit, s", "over a plain job")
    for count in (4, 12, 24):
        grid = {"rank__threshold": np.geomspace(1.5, 30, count)}
        search = GridSearchCV(pipeline, grid, cv=EachSky(), refit=False, n_jobs=2)
        found = []
        for _ in range(repeats):
            get_reusable_executor().shutdown()  # new workers remember no sky
            one_job = np.median([timed(plain)[0] for _ in range(5)])
            one_fit = timed(lambda s=search: s.fit(X, y))[0] / (count * len(X))
            found.append([one_fit, one_fit / one_job])
        print_row(count, len(X), *np.median(found, axis=0))


PARTS = {
    "masks": (masks_and_methods, 512),
    "release": (against_the_release, 512),
    "search": (grid_search, 256),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--nside", type=int, choices=OUTPUT_FWHM)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    print_hardware()
    measure, usual_nside = PARTS[args.part]
    measure(args.nside or usual_nside, args.repeats)
