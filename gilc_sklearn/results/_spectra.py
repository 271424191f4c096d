"""An output in harmonic space."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline

from .._checks import check_integer
from .._estimators.base import WeightingStep, state_of
from .._estimators.fitted import Fitted
from .._estimators.pipeline import find_step
from .._masks.apodising import apodised
from .._masks.spectra import CutSky
from .._pixels import Wedge
from .._skies import SkiesLike
from .._skies.labels import check_coordinates
from .._skies.maps import Map, take

# A sharp edge scatters the large scales into bins that the beam has all but emptied.
_PATCH_TAPER = np.radians(1.5)


def output_alms(pipeline: Pipeline, X: SkiesLike) -> np.ndarray:
    """Return the output for one sky as a_ℓm in healpy's order: T, E and B as fitted.

    `healpy.alm2map` of one of them gives a map of E or B. On a cut sky they include
    the fill behind the mask, so mask that map again.
    """
    fitted = Fitted(pipeline)
    return fitted.weights.public(
        fitted.frame.with_every_order(fitted.output(fitted.one_sky(X)))
    )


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
        Without it, the edge of a fine CAR patch is tapered over up to 1.5°.

    Returns
    -------
    ell : ndarray of shape (n_bins,)
    spectra : ndarray
        With bins in place of pixels, and TT, EE, BB in place of I, Q, U.
    """
    weights = state_of(find_step(pipeline, WeightingStep))
    frame, beams = weights.frame, weights.beam().swapaxes(0, 1)
    pixels, members = frame.pixels, bin_members(bins, frame.lmax)
    given = take(maps, "maps", frame.layout.nest)
    shape = weights.public(weights.beam()).shape[:-1]
    if given.values.shape[:-1] != shape or given.pixels.as_given != pixels.as_given:
        raise ValueError(
            f"maps must be the output for one sky, {shape} maps of {pixels}, not "
            f"{given.values.shape[:-1]} of {given.pixels}."
        )
    check_coordinates("maps", given.coordinates, frame.labels.coordinates)
    taper = np.ones(pixels.n_pix)
    if mask is not None:
        source, values = frame.placement.weights(mask, "mask")
        taper = source.resample(values, pixels).astype(float)
    spectra = []
    for stokes, beam in zip(
        given.values.reshape(*beams.shape[:2], -1), beams, strict=True
    ):
        rings = Map(stokes, pixels).rings()
        if not (seen := taper * np.isfinite(rings[0])).any():
            raise ValueError("The mask leaves no observed sky. In it, 1 means kept.")
        if mask is None and isinstance(pixels, Wedge):
            height = pixels.sector.height * pixels.rows[2] / pixels.shape[0]
            seen = apodised(pixels, seen, min(_PATCH_TAPER, height / 6))
        cut = CutSky(pixels, seen, frame.lmax)
        spectra.append(cut.decoupled(rings, beam, members, frame.layout.cmb_dipole))
    return bin_centres(members), weights.public(np.stack(spectra, axis=1))
