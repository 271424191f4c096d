"""An output in harmonic space."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline

from .._checks import check_integer
from .._estimators.base import WeightingStep, state_of, workers_of
from .._estimators.needlet_transform import NeedletTransform
from .._estimators.pipeline import find_step
from .._masks.user_masks import user_weights
from .._needlets.frame import Frame
from .._pixels import flattened
from .._skies import SkiesLike
from .._sphere import harmonics
from .._sphere.coupling import coupling
from ._beams import as_public, band_beams

_LEAST_BEAM = 1e-2  # a bin whose beam is lower is not reported


def output_alms(pipeline: Pipeline, X: SkiesLike) -> np.ndarray:
    """Return the output for one sky as a_ℓm in healpy's order: T, E and B as fitted.

    `healpy.alm2map` of one of them gives a map of E or B. On a cut sky they include
    the fill behind the mask, so mask that map again.
    """
    last = find_step(pipeline, WeightingStep)
    coefficients = find_step(pipeline, NeedletTransform).transform(X)
    if coefficients.n_skies != 1:
        raise ValueError("X must be one sky. Pass several one at a time.")
    weights, workers = state_of(last), workers_of(last)
    return as_public(weights, weights.apply(next(coefficients.each(workers)), workers))


def bin_members(bins: int | ArrayLike, lmax: int) -> np.ndarray:
    """Return which multipoles are in each bin, as (bin, ℓ)."""
    edges = np.asarray(bins)
    if edges.ndim == 0:
        width = check_integer("bins", bins, 1)
        edges = np.append(np.arange(2, max(lmax + 2 - width, 3), width), lmax + 1)
    if (
        edges.dtype.kind not in "iu"
        or edges.ndim != 1
        or edges.size < 2
        or (np.diff(edges) <= 0).any()
        or not 2 <= edges[0] < edges[-1] <= lmax + 1
    ):
        raise ValueError(
            f"bins must be a width, or rising whole edges from 2 to {lmax + 1}, "
            f"not {bins!r}."
        )
    ell = np.arange(lmax + 1)
    return (ell >= edges[:-1, None]) & (ell < edges[1:, None])


def bin_centres(members: np.ndarray) -> np.ndarray:
    return members @ np.arange(members.shape[1]) / members.sum(axis=1)


def _decoupled(
    frame: Frame,
    maps: np.ndarray,
    weights: np.ndarray,
    beams: np.ndarray,
    members: np.ndarray,
) -> np.ndarray:
    """Return D_ℓ as (field, bin), from an output's Stokes maps and its beams."""
    pixels, lmax, ell = frame.pixels, frame.lmax, np.arange(frame.lmax + 1)
    to_d = ell * (ell + 1) / (2 * np.pi)
    # Multipoles outside the bins still leak into them, so they get bins of their own.
    inside = np.flatnonzero(members.any(axis=0))
    extra = [(ell >= 2) & (ell < inside[0]), ell > inside[-1]]
    every = np.vstack([members, *extra])
    lit = every @ beams.min(axis=0) > _LEAST_BEAM * every.sum(axis=1)
    averages = every[lit] * to_d / every[lit].sum(axis=1, keepdims=True)
    shapes = every[lit] * beams[:, None] ** 2 / np.maximum(to_d, 1e-9)
    maps = np.where(weights > 0, maps, 0)
    if frame.fields != "EB":
        maps[0] -= pixels.mean(maps[0] * weights) / pixels.mean(weights)
    alms = pixels.analyse(maps * weights, lmax, 1)
    pseudo = harmonics.power_spectrum(alms, lmax) @ averages.T
    reach = pixels.safe_lmax
    mask = harmonics.power_spectrum(pixels.analyse(weights[None], reach), reach)[0]
    found = np.full((len(maps), len(every)), np.nan)
    if frame.fields != "EB":
        found[0, lit] = np.linalg.solve(
            coupling(mask, averages, shapes[0], 0, 0), pseudo[0]
        )
    if frame.fields != "T":
        e, b = pseudo[-2:]
        plus = np.linalg.solve(coupling(mask, averages, shapes[-1], 2, 2), e + b)
        minus = np.linalg.solve(coupling(mask, averages, shapes[-1], 2, -2), e - b)
        found[-2:, lit] = (plus + minus) / 2, (plus - minus) / 2
    return found[:, : len(members)]


def power_spectra(
    pipeline: Pipeline,
    maps: ArrayLike,
    *,
    bins: int | ArrayLike = 16,
    mask: ArrayLike | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the bins' mean ℓ, and D_ℓ = ℓ(ℓ+1)C_ℓ/2π free of the beam and the mask.

    The noise and the pixel window stay in. A bin in which the beam is below 1% is NaN.

    Parameters
    ----------
    pipeline : Pipeline
        Fitted. It gives the beam.
    maps : array-like
        Its output for one sky. NaN counts as masked.
    bins : int or sequence of int, default=16
        A width, or the edges. Keep bins wider than about 1/f_sky.
    mask : array-like, optional
        Further weights from 0 to 1. Taper it for a steep spectrum, and for B.

    Returns
    -------
    ell : ndarray of shape (n_bins,)
    spectra : ndarray
        With bins in place of pixels, and TT, EE, BB in place of I, Q, U.
    """
    weights = state_of(find_step(pipeline, WeightingStep))
    frame, beams = weights.frame, band_beams(weights).sum(axis=2).swapaxes(0, 1)
    pixels, members = frame.pixels, bin_members(bins, frame.lmax)
    given = np.asarray(flattened(np.asanyarray(maps)), float)
    shape = (*as_public(weights, beams.swapaxes(0, 1)).shape[:-1], pixels.n_given)
    if given.shape != shape:
        raise ValueError(
            f"maps must be the output for one sky, {shape}, not {given.shape}."
        )
    taper = np.ones(pixels.n_pix)
    if mask is not None:
        source, values = user_weights(
            mask, frame.layout.nest, "mask", frame.labels.coordinates
        )
        taper = source.resample(values, pixels).astype(float)
    spectra = []
    for stokes, beam in zip(given.reshape(*beams.shape[:2], -1), beams, strict=True):
        rings = pixels.to_rings(stokes, np.nan)
        seen = taper * np.isfinite(rings).all(axis=0)
        if not seen.any():
            raise ValueError("The mask leaves no observed sky. In it, 1 means kept.")
        spectra.append(_decoupled(frame, rings, seen, beam, members))
    return bin_centres(members), as_public(weights, np.stack(spectra, axis=1))
