"""How much of a signal survives the mask, or the cleaning."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline

from .._checks import GILCWarning, check_integer
from .._estimators.base import WeightingStep, state_of, workers_of
from .._estimators.needlet_transform import NeedletTransform
from .._estimators.pipeline import find_step, frame_of
from .._estimators.scores import as_output
from .._needlets.analysis import analyse_sky, each_alms
from .._needlets.frame import Frame
from .._skies import SkiesLike
from .._sphere import harmonics
from .._typing import RandomState
from ..datasets._sky import seed_from
from ..model_selection._resampling import as_fitted
from ..noise._drawing import maps_of
from ._beams import as_public
from ._spectra import bin_centres, bin_members


def transfer_function(
    pipeline: Pipeline,
    *,
    bins: int | ArrayLike = 8,
    n_draws: int = 5,
    random_state: RandomState = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the bins' mean ℓ, and the share of B power that survives the mask.

    Pure B skies with a flat D_ℓ pass through the fitted mask, and their B maps are
    compared with the true ones on the observed sky. The weights are not applied.

    Parameters
    ----------
    pipeline : Pipeline
        Fitted with polarisation.
    bins : int or sequence of int, default=8
        A width, or the edges.
    n_draws : int, default=5
    random_state : int, Generator or RandomState, optional
    """
    frame = frame_of(pipeline)
    workers = workers_of(find_step(pipeline, NeedletTransform))
    if frame.fields == "T":
        raise ValueError("There is no B to measure: fit with fields='TEB' or 'EB'.")
    pixels, lmax, members = frame.pixels, frame.lmax, bin_members(bins, frame.lmax)
    rng = np.random.default_rng(seed_from("random_state", random_state))
    ell, observed = np.arange(lmax + 1), frame.mask.observed()
    amplitude = (ell >= 2) / np.sqrt(np.maximum(ell * (ell + 1), 1))
    sharpest = int(frame.beams.own.sum(axis=1).argmax())
    powers = np.zeros((2, lmax + 1))
    for _ in range(check_integer("n_draws", n_draws, 1)):
        b = harmonics.filtered(harmonics.white_coefficients(rng, lmax), lmax, amplitude)
        alms = np.zeros((len(frame.fields), frame.n_channels, b.size), complex)
        alms[-1] = b
        alms = harmonics.filtered(alms, lmax, frame.beams.true())
        sky = [
            p.from_rings(m)
            for p, m in zip(frame.layout.pixels, maps_of(frame, alms), strict=True)
        ]
        for total, found in zip(
            powers, (analyse_sky(frame, sky, workers), alms), strict=True
        ):
            scalar = pixels.synthesise(np.array([found[-1, sharpest]]), lmax)
            cut = pixels.quadrature(
                scalar * (1 if observed is None else observed), lmax
            )
            total += harmonics.power_spectrum(cut, lmax)[0] * ell**2
    kept, true = powers @ members.T
    return bin_centres(members), np.divide(
        kept, true, out=np.full_like(true, np.nan), where=true > 0
    )


def _on_observed_sky(frame: Frame, alms: np.ndarray) -> np.ndarray:
    if (observed := frame.mask.observed()) is None:
        return alms
    pixels, lmax = frame.pixels, frame.lmax
    each = [
        pixels.quadrature(pixels.synthesise(alm.astype(complex), lmax) * observed, lmax)
        for alm in alms.swapaxes(0, 1)
    ]
    return np.stack(each, axis=1)


def signal_transfer(
    pipeline: Pipeline, X: SkiesLike, mocks: SkiesLike, *, bins: int | ArrayLike = 8
) -> tuple[np.ndarray, np.ndarray]:
    """Return the bins' mean ℓ, and the share of a signal that survives the cleaning.

    Each mock is added to X, and the pipeline is fitted again. The change in the cleaned
    maps is correlated with the mock, and divided by the mock's own power. For
    `make_gilc` the cleaned maps are the input less the foregrounds, as at 21 cm.
    Divide their power spectrum by the result once, in auto and in cross spectra.

    Parameters
    ----------
    pipeline : Pipeline
        From `make_gilc` or `make_ilc`, and fitted on X. It is not changed.
    X : array-like or Sky
        One sky.
    mocks : array-like or a lazy set of skies
        The signal alone, in the form of X and at about its true amplitude.
    bins : int or sequence of int, default=8
        A width, or the edges.

    Returns
    -------
    ell : ndarray of shape (n_bins,)
    transfer : ndarray
        In the form of the output, with bins in place of pixels.
    """
    last = find_step(pipeline, WeightingStep)
    needlets = find_step(pipeline, NeedletTransform)
    weights, workers = state_of(last), workers_of(last)
    frame, members = weights.frame, bin_members(bins, weights.frame.lmax)
    signals, data = frame.view(mocks, "mocks"), needlets.transform(X)
    if data.n_skies != 1:
        raise ValueError("X must be the one sky that the pipeline was fitted on.")
    sky = next(data.each(workers))
    before, coverage = weights.apply(sky, workers), frame.bands.coverage()
    cross, auto = np.zeros((2, *before.shape[:2], frame.lmax + 1))
    for mock in each_alms(frame, signals, workers):
        refitted = as_fitted(pipeline)[1:]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GILCWarning)  # the real fit has given them
            both = refitted[:-1].fit_transform(replace(data, source=sky.alms + mock))
            new = state_of(refitted[-1].fit(both))
        change = new.apply(next(both.each(workers)), workers) - before
        wanted = as_output(weights, mock)
        if not weights.one_map:
            change = harmonics.filtered(wanted, frame.lmax, coverage) - change
        change, wanted = (_on_observed_sky(frame, a) for a in (change, wanted))
        plus, minus, own = (
            harmonics.power_spectrum(a, frame.lmax)
            for a in (change + wanted, change - wanted, wanted)
        )
        cross, auto = cross + (plus - minus) / 4, auto + own
    counts = (members * (2 * np.arange(frame.lmax + 1) + 1)).T
    kept, true = cross @ counts, auto @ counts
    shares = np.divide(kept, true, out=np.full_like(true, np.nan), where=true > 0)
    return bin_centres(members), as_public(weights, shares)
