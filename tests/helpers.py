"""Independent tools for the tests, on healpy and NumPy."""

from contextlib import contextmanager

import healpy as hp
import joblib
import numpy as np
from astropy.io import fits

from gilc_sklearn import Instrument

PLANCK = Instrument.preset("planck_bluebook")
WMAP = Instrument.preset("wmap")
TRIO = Instrument([70, 100, 143], [14, 10, 7.1], [179, 68, 43])
CLEAN = np.arange(768.0) - 300
ARCMIN = np.pi / 10800


def rms(maps):
    return np.sqrt(np.mean(np.square(maps, dtype=float), axis=-1))


def mismatch(found, expected):
    """Return the worst channel's rms difference, relative to its own rms."""
    assert np.shape(found) == np.shape(expected)
    return np.max(rms(np.subtract(found, expected)) / rms(expected))


def above(latitude, nside):
    theta, _ = hp.pix2ang(nside, np.arange(12 * nside**2))
    return np.abs(90 - np.degrees(theta)) > latitude


def beam(fwhm, lmax):
    return hp.gauss_beam(fwhm * ARCMIN, lmax)


def filtered(values, response):
    alm = hp.map2alm(np.array(values, float), len(response) - 1, iter=4)
    return hp.alm2map(hp.almxfl(alm, response), hp.get_nside(values))


def rebeam(maps, instrument, fwhm):
    lmax = 2 * hp.get_nside(maps[0])
    pairs = zip(maps, instrument.beams, strict=True)
    return np.array(
        [filtered(m, beam(fwhm, lmax) / beam(own, lmax)) for m, own in pairs]
    )


def random_alm(rng, lmax, count):
    """Draw Gaussian fields with C_ℓ = 1."""
    alm = rng.normal(size=(count, 2 * hp.Alm.getsize(lmax))).view(complex) / np.sqrt(2)
    alm[:, : lmax + 1] = np.sqrt(2) * alm[:, : lmax + 1].real
    return alm


def band_limited(rng, nside, count, lmax=None):
    alms = random_alm(rng, lmax or 2 * nside, count)
    return np.array([hp.alm2map(alm, nside) for alm in alms])


def white_noise(rng, depths, nside):
    sigma = np.asarray(depths, float)[:, None] / hp.nside2resol(nside, arcmin=True)
    return sigma * rng.normal(size=(len(sigma), 12 * nside**2))


def at_output_beam(pipeline, maps):
    return pipeline[0].inverse_transform(pipeline[0].transform(maps))


def write(path, values=CLEAN, nest=False, header=None, **options):
    options = {"column_units": "uK_CMB", "dtype": float, "coord": "G"} | options
    hp.write_map(
        path, hp.reorder(values, r2n=True) if nest else values, nest=nest, **options
    )
    if header:
        with fits.open(path, mode="update") as hdus:
            for key, value in header.items():
                if value is None:
                    del hdus[1].header[key]
                else:
                    hdus[1].header[key] = value
    return path


@contextmanager
def on_dask(folder):
    """Send joblib's work to two worker processes on loopback."""
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        local_directory=str(folder),
    )
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        yield
