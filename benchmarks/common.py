"""What the benchmarks share: the sky, the clock and the floor."""

import multiprocessing
import platform
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import ducc0
import healpy as hp
import numpy as np
from joblib import cpu_count

from gilc_sklearn import GILCWarning, Instrument

sys.path.append(str(Path(__file__).parents[1] / "examples"))  # for patch_sky.py

PLANCK = Instrument.preset("planck_bluebook")
OUTPUT_FWHM = {128: 60, 256: 30, 512: 14, 1024: 7.1, 2048: 5}

# At these resolutions the lowest channels rightly warn that they fall short.
warnings.filterwarnings("ignore", "These channels cannot reach", GILCWarning)


def print_hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if "model name" in line]
    print(f"{(names or [platform.processor()])[0]}, {cpu_count()} cores\n")


def format_cell(cell):
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:.3g}" if abs(cell) < 1000 else f"{cell:.0f}"


def print_row(*cells):
    print("|", " | ".join(map(format_cell, cells)), "|", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


def timed(job):
    start = time.perf_counter()
    result = job()
    return time.perf_counter() - start, result


def median_times(jobs, repeats):
    """Time the jobs in turn, so that a slow spell of the machine hits all alike."""
    return np.median([[timed(job)[0] for job in jobs] for _ in range(repeats)], axis=0)


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024  # Linux counts KiB


def in_new_process(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def above(latitude, nside):
    _, lengths, z, _, _ = hp.ringinfo(nside, np.arange(1, 4 * nside))
    return np.repeat(np.abs(z) > np.sin(np.radians(latitude)), lengths)


def rms(maps, region):
    return np.sqrt(np.mean(np.square(maps[..., region]), axis=-1))


def pooled(errors):
    """Return the rms over skies, which lie along the first axis."""
    return np.sqrt(np.mean(np.square(errors), axis=0))


def geometric_mean(errors):
    """Average over the channels from 30 to 217 GHz, which lie along the last axis."""
    return np.exp(np.log(errors[..., :6]).mean(axis=-1))


def power_lost(pipeline, wanted, truth, region):
    """Return the % of the wanted signal's power that the fitted weights take away."""
    return 100 * (
        1 - (rms(pipeline.transform(wanted), region) / rms(truth, region)) ** 2
    )


def at_output_beam(pipeline, maps):
    return pipeline[0].inverse_transform(pipeline[0].transform(maps))


def rebeam(maps, beams, fwhm):
    """Bring true maps to the output beam with healpy, not the code under test."""
    nside = hp.get_nside(maps[0])
    lmax, result = 2 * nside, []
    for values, beam in zip(maps, beams, strict=True):
        new, old = (
            hp.gauss_beam(np.radians(width / 60), lmax) for width in (fwhm, beam)
        )
        result.append(
            hp.alm2map(hp.almxfl(hp.map2alm(values, lmax, iter=5), new / old), nside)
        )
    return np.array(result)


def floor(sky, lmax, threads):
    """Make one analysis and one synthesis of every map, which no method can avoid."""
    nside = hp.npix2nside(sky.shape[-1])
    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    options = {"lmax": lmax, "nthreads": threads, **rings}
    for channel in sky.reshape(len(sky), -1, sky.shape[-1]):
        scalar = [(channel[:1], 0)] * (len(channel) != 2)
        for maps, spin in scalar + [(channel[-2:], 2)] * (len(channel) > 1):
            alm = ducc0.sht.adjoint_synthesis(map=maps, spin=spin, **options)
            ducc0.sht.synthesis(alm=alm, spin=spin, **options)
