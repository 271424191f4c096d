"""Skies from outside the package, in the folder that GILC_DATA names."""

import os
from pathlib import Path

import healpy as hp
import numpy as np

from gilc_sklearn import Instrument
from gilc_sklearn.datasets import make_sky

DATA = Path(os.environ.get("GILC_DATA", "."))
PYSM_NSIDE = 64


def _pysm_at(templates, ghz, curvature, dust_gain):
    """Return I, Q and U in µK_RJ."""
    x = 0.04799243 / templates["dust_T"]
    dust = templates["dust_353"] * (ghz / 353) ** (templates["dust_beta"] + 1)
    maps = dust_gain * dust * np.expm1(353 * x) / np.expm1(ghz * x)
    index = templates["synch_beta"] + curvature * np.log(ghz / 23)
    maps += templates["synch_30"] * (ghz / 30) ** index
    maps[0] += templates["freefree_30"] * (ghz / 30) ** templates["freefree_beta"]
    return maps


def dust_gains(frequencies, decorrelation):
    """Return maps that multiply the dust, and are 1 at 353 GHz.

    They wander as a Gaussian process in ln ν, with an rms of `decorrelation` between
    217 and 353 GHz, and vary over a few degrees.
    """
    rng, x = np.random.default_rng(0), np.log(np.append(frequencies, [217, 353]))
    values, vectors = np.linalg.eigh(np.exp(-((x - x[:, None]) ** 2) / 2))
    white = rng.normal(size=(x.size, 12 * PYSM_NSIDE**2))
    smooth = np.array([hp.smoothing(m, np.radians(5), iter=0) for m in white])
    fields = vectors * np.sqrt(values.clip(0)) @ smooth
    fields -= fields[-1]
    return 1 + decorrelation * fields[:-2] / fields[-2].std()


def pysm_foregrounds(
    instrument, fields="T", nside=PYSM_NSIDE, data=DATA, curvature=0, decorrelation=0
):
    """Return PySM's foregrounds, which end at ℓ = 128, perhaps with harder SEDs."""
    with np.load(data / "pysm2/templates_64.npz") as stored:
        templates = {name: values.astype(float) for name, values in stored.items()}
    antenna = Instrument(instrument.frequencies, 0, units="uK_RJ").response("cmb")
    lmax, foregrounds = 2 * PYSM_NSIDE, []
    gains = np.ones(len(instrument))
    if decorrelation:
        gains = dust_gains(instrument.frequencies, decorrelation)
    for ghz, fwhm, unit, gain in zip(
        instrument.frequencies, instrument.beams, antenna, gains, strict=True
    ):
        beams = hp.gauss_beam(np.radians(fwhm / 60), lmax, pol=True).T[:3]
        alms = hp.map2alm(_pysm_at(templates, ghz, curvature, gain) / unit, lmax)
        foregrounds.append(hp.alm2map(list(map(hp.almxfl, alms, beams)), nside))
    stokes = {"T": 0, "EB": slice(1, None), "TEB": slice(None)}[fields]
    return np.array(foregrounds)[:, stokes]


def pysm_sky(instrument, seed, fields="T", nside=PYSM_NSIDE):
    """Return PySM's foregrounds under our CMB and noise, and the foregrounds alone."""
    foregrounds = pysm_foregrounds(instrument, fields, nside)
    rest = make_sky(instrument, nside, fields=fields, random_state=seed)
    return foregrounds + rest.component("cmb", "noise"), foregrounds


def other_foregrounds(instrument, nside=PYSM_NSIDE, data=DATA, co=1, decorrelation=0):
    """Return PySM's d4, s3 and a2 with real CO, in temperature, up to ℓ = 128."""
    with np.load(data / "skies/other_models_64.npz") as stored:
        gains = dust_gains(stored["ghz"], decorrelation) if decorrelation else 1.0
        total = gains * stored["dust"].astype(float) + stored["low"] + co * stored["co"]
        maps = dict(zip(stored["ghz"], total, strict=True))
    lmax, pairs = (
        2 * PYSM_NSIDE,
        zip(instrument.frequencies, instrument.beams, strict=True),
    )
    return np.array(
        [
            hp.alm2map(
                hp.map2alm(maps[ghz].astype(float), lmax),
                nside,
                fwhm=np.radians(fwhm / 60),
            )
            for ghz, fwhm in pairs
        ]
    )


def simons_hits(nside, data=DATA):
    """Return the relative hits of the Simons Observatory, in Galactic coordinates."""
    hits = hp.read_map(data / "simons/sat_hits_128.fits")
    angles = hp.Rotator(coord="GC")(*hp.pix2ang(nside, np.arange(12 * nside**2)))
    return hits[hp.ang2pix(128, *angles)].astype(float)
