"""The options and small helpers that the examples share."""

import argparse
import os
from pathlib import Path

import healpy as hp
import numpy as np


def options(description, nside=None, data=False):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--output", type=Path, default="output", help="for the pictures"
    )
    if nside:
        parser.add_argument("--nside", type=int, default=nside)
    if data:
        folder = os.environ.get("GILC_DATA")
        parser.add_argument(
            "--data",
            type=Path,
            default=folder,
            required=not folder,
            help="the public maps listed in docs/real-data.md; default: $GILC_DATA",
        )
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def above(latitude, nside):
    """Return which RING pixels lie more than `latitude` degrees from the plane."""
    return np.abs(hp.pix2vec(nside, np.arange(12 * nside**2))[2]) > np.sin(
        np.radians(latitude)
    )


def rms(maps, region):
    return np.sqrt(np.mean(np.square(maps[..., region]), axis=-1))


def without_dipole(values, region):
    """Return a region's pixels, less their own monopole and dipole."""
    pixels = np.flatnonzero(region)
    design = np.column_stack([pixels >= 0, *hp.pix2vec(hp.get_nside(values), pixels)])
    return values[pixels] - design @ np.linalg.lstsq(design, values[pixels])[0]


def at_output_beam(pipeline, maps):
    """Bring maps to the beam and band limit of a fitted pipeline's output."""
    return pipeline[0].inverse_transform(pipeline[0].transform(maps))
