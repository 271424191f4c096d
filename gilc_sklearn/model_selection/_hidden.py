"""How much foreground the data may hide, judged by how complex its SEDs are seen to be.

Each way in which the SEDs vary adds a mode to the foregrounds, fainter than the last.
The next one has the SED of the CMB, and cannot be seen.
"""

import numpy as np
from scipy.linalg import eigh

from .. import _tuning as tuning
from .._algebra.filters import constrained_filter
from .._algebra.subspace import complement
from .._checks import per_field
from .._covariance.pooling import local_covariances
from .._estimators.base import state_of
from .._estimators.fitted import Fitted
from .._estimators.local_covariance import LocalCovarianceEstimator
from .._instrument.mixing import mixing_vector, names_cmb
from .._needlets.frame import Frame
from .._needlets.splitting import SplitSky
from .._sphere import harmonics
from ._own_foregrounds import foreground_settings

_SMOOTHING = 5  # σ times lmax: a Gaussian that has faded there, and so does not ring


def _faint_mode(foregrounds: np.ndarray, cmb: np.ndarray) -> np.ndarray:
    """Return the mix of channels that holds the faintest sound mode free of the CMB.

    Modes are ranked by their share of each channel's foregrounds. This one is scaled to
    what the CMB's weights would pass, if each channel were off by that share.
    """
    rms, weights = np.sqrt(np.diag(foregrounds)), constrained_filter(foregrounds, cmb)
    free = complement(cmb / rms[:, None]) / rms[:, None]
    modes = free @ eigh(free.T @ foregrounds @ free)[1]
    chosen = min(tuning.HIDDEN_MODE, (modes.shape[1] - 1) // 3)  # few are all bright
    return modes[:, chosen] * np.linalg.norm(weights * rms)


def _widest(frame: Frame) -> np.ndarray:
    """Return the channels that saw about the most sky, with the least filter."""
    shares = np.array(frame.mask.channel_fractions or [1.0] * frame.n_channels)
    shares *= frame.beams.filtering.keepers if frame.beams.filtering else 1
    return shares >= tuning.COVERED * shares.max()


def _stand_in(fitted: Fitted, foregrounds: np.ndarray, cmb: np.ndarray) -> np.ndarray:
    """Return that mode's a_ℓm, as (field, ·), at the working beam."""
    frame, data = fitted.frame, state_of(fitted.step(LocalCovarianceEstimator))
    widest = _widest(frame)
    whole = {b: t.with_window(0) for b, t in data.tilings.items()}
    sky = SplitSky(frame.splitter(data.emphasis), foregrounds, np.dtype(float))
    means = local_covariances([sky], frame.mask, whole, fitted.workers, {}, False)
    rows = np.zeros_like(frame.beams.to_working())
    for band, matrices in means.items():
        channels = frame.bands.channels(band)
        for field, matrix in enumerate(matrices[:, 0, 0]):
            used = widest[channels] & (np.diag(matrix) > 0)
            if used.sum() < 2 or not cmb[channels[used]].any():
                continue
            mode = _faint_mode(matrix[np.ix_(used, used)], cmb[channels[used], None])
            rows[field, channels[used]] += np.outer(
                mode, frame.bands.windows[band] ** 2
            )
    rows *= frame.beams.to_working()
    return harmonics.filtered(foregrounds, frame.lmax, rows).sum(axis=1)


def hidden_variances(
    fitted: Fitted, foregrounds: np.ndarray, chance: np.ndarray
) -> np.ndarray:
    """Return them as `chance` is given, as (output, Stokes, the user's pixels)."""
    frame, settings, weights = fitted.frame, foreground_settings(fitted), fitted.weights
    cmb = mixing_vector("cmb", frame.instrument, frame.n_channels)
    cancelled = per_field("deproject", settings.deproject, frame.fields, "cmb")
    # The draws show all of it if there is no borrowing or prior, as chance then hides
    # more. Another component's draws keep what looks like it, and count it as error.
    if not (
        (settings.borrow or settings.prior)
        and names_cmb(weights.preserved if weights.one_map else cancelled, cmb)
    ):
        return np.zeros_like(chance)
    pixels, lmax, threads = frame.pixels, frame.lmax, fitted.workers.threads
    alms = _stand_in(fitted, foregrounds, cmb)
    seen = frame.mask.valid(1, 1)[0]
    squares = np.where(seen, pixels.synthesise(alms, lmax, threads, None, seen), 0) ** 2
    beam = np.exp(-0.5 * (_SMOOTHING * np.arange(lmax + 1) / lmax) ** 2)

    def smoothed(values: np.ndarray) -> np.ndarray:
        alm = harmonics.filtered(
            pixels.quadrature(values[None], lmax, threads), lmax, beam
        )
        return pixels.from_rings(pixels.synthesise(alm, lmax, threads)[0])

    local = np.array(list(map(smoothed, squares))).clip(0)
    local /= np.maximum(smoothed(1.0 * seen), 0.1)
    gains = np.ones(1) if weights.one_map else cmb
    return tuning.HIDDEN_SCALE * np.abs(gains)[:, None, None] * np.sqrt(local * chance)
