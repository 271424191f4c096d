"""How much of a signal survives the mask, or the cleaning."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline

from .._checks import check_integer
from .._estimators.base import workers_of
from .._estimators.fitted import Fitted
from .._estimators.needlet_transform import NeedletTransform
from .._estimators.pipeline import find_step, frame_of
from .._estimators.scores import as_output
from .._instrument.mixing import mixing_vector
from .._masks.spectra import CutSky
from .._needlets.analysis import analyse_sky, each_alms
from .._skies import SkiesLike
from .._sphere import harmonics
from .._typing import RandomState
from ..datasets._sky import seed_from
from ..noise._drawing import sky_maps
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
    lmax, members = frame.lmax, bin_members(bins, frame.lmax)
    rng = np.random.default_rng(seed_from("random_state", random_state))
    ell, cut = np.arange(lmax + 1), CutSky(frame.pixels, frame.mask.observed(), lmax)
    amplitude = (ell >= 2) / np.sqrt(np.maximum(ell * (ell + 1), 1))
    # The signal is a CMB, since that is what gaps in one channel are filled to match.
    response = mixing_vector("cmb", frame.instrument, frame.n_channels)
    keepers = frame.beams.filtering.keepers if frame.beams.filtering else True
    sharpest = int((frame.beams.own.sum(axis=1) * (response != 0) * keepers).argmax())
    powers = np.zeros((2, lmax + 1))
    for _ in range(check_integer("n_draws", n_draws, 1)):
        b = harmonics.white_coefficients(rng, lmax, frame.pixels.sector.fold)
        b = harmonics.filtered(b, lmax, amplitude)
        alms = np.zeros((len(frame.fields), frame.n_channels, b.size), complex)
        alms[-1] = response[:, None] * b
        alms = harmonics.filtered(alms, lmax, frame.beams.true())
        pairs = zip(frame.layout.pixels, sky_maps(frame, alms), strict=True)
        found = analyse_sky(frame, [p.from_rings(m) for p, m in pairs], workers)
        powers += cut.pseudo(np.array([[found[-1, sharpest], alms[-1, sharpest]]]))[0]
    return bin_centres(members), _ratio(*(powers * ell**2) @ members.T)


def _ratio(kept: np.ndarray, true: np.ndarray) -> np.ndarray:
    return np.divide(kept, true, out=np.full_like(true, np.nan), where=true > 0)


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
    fitted = Fitted(pipeline)
    weights, frame, cut = fitted.weights, fitted.frame, fitted.observed()
    members, data = bin_members(bins, frame.lmax), fitted.one_sky(X)
    signals = frame.view(fitted.entering(mocks), "mocks")
    before = fitted.output(data)
    coverage = frame.bands.coverage() / np.maximum(frame.in_range(), 1e-12)
    cross, auto = np.zeros((2, *before.shape[:2], frame.lmax + 1))
    for mock in each_alms(frame, signals, fitted.workers):
        new, both = fitted.refit(replace(data, source=data.held() + mock))
        change, wanted = fitted.output(both, new) - before, as_output(weights, mock)
        if not weights.one_map:
            change = harmonics.filtered(wanted, frame.lmax, coverage) - change
        change, wanted = cut.cut(change), cut.cut(wanted)
        plus, minus, own = (
            harmonics.power_spectrum(a, frame.lmax)
            for a in (change + wanted, change - wanted, wanted)
        )
        cross, auto = cross + (plus - minus) / 4, auto + own
    counts = (members * (2 * np.arange(frame.lmax + 1) + 1)).T
    return bin_centres(members), weights.public(_ratio(cross @ counts, auto @ counts))
