"""Skies from outside the package, in the folder that GILC_DATA names."""

import os
from pathlib import Path

import healpy as hp
import numpy as np

from gilc_sklearn import Instrument
from gilc_sklearn.datasets import make_sky

DATA = Path(os.environ.get("GILC_DATA", "."))
PYSM_NSIDE = 64


def _pysm_at(templates, ghz):
    """Return I, Q and U in µK_RJ."""
    x = 0.04799243 / templates["dust_T"]
    dust = templates["dust_353"] * (ghz / 353) ** (templates["dust_beta"] + 1)
    maps = dust * np.expm1(353 * x) / np.expm1(ghz * x)
    maps += templates["synch_30"] * (ghz / 30) ** templates["synch_beta"]
    maps[0] += templates["freefree_30"] * (ghz / 30) ** templates["freefree_beta"]
    return maps


def pysm_foregrounds(instrument, fields="T", nside=PYSM_NSIDE, data=DATA):
    """Return PySM's foregrounds, which end at ℓ = 128."""
    with np.load(data / "pysm2/templates_64.npz") as stored:
        templates = {name: values.astype(float) for name, values in stored.items()}
    antenna = Instrument(instrument.frequencies, 0, units="uK_RJ").response("cmb")
    lmax, foregrounds = 2 * PYSM_NSIDE, []
    for ghz, fwhm, unit in zip(
        instrument.frequencies, instrument.beams, antenna, strict=True
    ):
        beams = hp.gauss_beam(np.radians(fwhm / 60), lmax, pol=True).T[:3]
        alms = hp.map2alm(_pysm_at(templates, ghz) / unit, lmax)
        foregrounds.append(hp.alm2map(list(map(hp.almxfl, alms, beams)), nside))
    stokes = {"T": 0, "EB": slice(1, None), "TEB": slice(None)}[fields]
    return np.array(foregrounds)[:, stokes]


def pysm_sky(instrument, seed, fields="T", nside=PYSM_NSIDE):
    """Return PySM's foregrounds under our CMB and noise, and the foregrounds alone."""
    foregrounds = pysm_foregrounds(instrument, fields, nside)
    rest = make_sky(instrument, nside, fields=fields, random_state=seed)
    return foregrounds + rest.component("cmb", "noise"), foregrounds


def other_foregrounds(instrument, nside=PYSM_NSIDE, data=DATA):
    """Return PySM's d4, s3 and a2 with real CO, in temperature, up to ℓ = 128."""
    with np.load(data / "skies/other_models_64.npz") as stored:
        maps = dict(
            zip(
                stored["ghz"],
                1.0 * stored["dust"] + stored["low"] + stored["co"],
                strict=True,
            )
        )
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
