"""Weights on the multipoles that enter a covariance.

An ILC is a regression whose residual is the CMB. Its few, strong large-scale modes
steer an unweighted fit, so they are weighed down as in generalised least squares.
"""

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_choice, float_array
from .._instrument.cmb import cmb_spectrum
from .._needlets.frame import Frame

_LAST_WEIGHTED = 500  # further out the CMB fades, and its inverse would favour noise
_LIKE_THE_MONOPOLE = 8  # ℓ < 2 holds no CMB, but real maps have uncertain offsets
_FULL_CUT = 0.2  # the share of masked sky from which the whole inverse is used


def _cmb_weights(frame: Frame, least_power: float) -> np.ndarray | None:
    # On the full sky the bright plane pins the fit, and a square root does better on
    # real maps, whose foregrounds change with scale. A cut sky has no such help.
    power = np.clip((1 - frame.mask.sky_fraction) / _FULL_CUT, least_power, 1)
    if power == 0 or "T" not in frame.fields:
        return None
    spectrum = cmb_spectrum(max(frame.lmax, _LAST_WEIGHTED))[0]
    spectrum[:2] = spectrum[_LIKE_THE_MONOPOLE]
    spectrum = np.maximum(spectrum, spectrum[_LAST_WEIGHTED])[: frame.lmax + 1]
    weights = np.ones((len(frame.fields), frame.lmax + 1))
    weights[0] = (spectrum * np.maximum(frame.beams.working, 0.1) ** 2) ** -power
    return weights


def emphasis_for(weighting: str | ArrayLike | None, frame: Frame) -> np.ndarray | None:
    """Return the factor on each a_ℓm, as (field, ℓ), with 1 as its largest value."""
    weights = None
    if isinstance(weighting, str):
        always = check_choice("weighting", weighting, ("auto", "cmb")) == "cmb"
        if always and "T" not in frame.fields:
            raise ValueError("weighting='cmb' acts on temperature, and fields is 'EB'.")
        weights = _cmb_weights(frame, 0.5 * always)
    elif weighting is not None:
        given = float_array("weighting", weighting)
        if given.ndim != 1 or given.size <= frame.lmax or given.min() <= 0:
            raise ValueError(
                "weighting must be 'auto', 'cmb', None, or a positive weight for each "
                f"ℓ from 0 to {frame.lmax}."
            )
        weights = np.tile(given[: frame.lmax + 1], (len(frame.fields), 1))
    return (
        None
        if weights is None
        else np.sqrt(weights / weights.max(axis=1, keepdims=True))
    )
