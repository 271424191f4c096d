"""Weights on the multipoles that enter a covariance.

An ILC is a regression whose residual is the CMB. Its few, strong large-scale modes
steer an unweighted fit, so they are weighed down as in generalised least squares.
"""

import numpy as np
from numpy.typing import ArrayLike

from .. import _tuning as tuning
from .._checks import check_choice, float_array
from .._instrument.cmb import cmb_spectrum
from .._instrument.mixing import mixing_vector
from .._needlets.beams import BEAM_FLOOR
from .._needlets.frame import Frame
from .._needlets.white_noise import depth_spectra


def _cmb_weights(frame: Frame, least_power: float) -> np.ndarray | None:
    # On the full sky the bright plane pins the fit, and a square root does better on
    # real maps, whose foregrounds change with scale. A cut sky has no such help.
    power = np.clip((1 - frame.mask.least_fraction) / tuning.FULL_CUT, least_power, 1)
    if power == 0 or "T" not in frame.fields:
        return None
    spectrum = cmb_spectrum(max(frame.lmax, tuning.LAST_WEIGHTED))[0]
    spectrum[:2] = spectrum[tuning.LIKE_THE_MONOPOLE]
    spectrum = np.maximum(spectrum, spectrum[tuning.LAST_WEIGHTED])[: frame.lmax + 1]
    weights = np.ones((len(frame.fields), frame.lmax + 1))
    weights[0] = (
        spectrum * np.maximum(frame.beams.working, tuning.FADED) ** 2
    ) ** -power
    if not least_power:
        # Finer bands then need no second split, and their error is a little lower.
        weights[0, tuning.LAST_WEIGHTED :] = weights[
            0, min(tuning.LAST_WEIGHTED, frame.lmax)
        ]
    return weights


def _residual_spectra(frame: Frame) -> np.ndarray:
    """Return, as (field, ℓ), about what an ILC of the CMB leaves: it, and noise."""
    spectra = cmb_spectrum(max(frame.lmax, tuning.LAST_WEIGHTED))[:3]
    spectra[:, :2] = spectra[:, tuning.LIKE_THE_MONOPOLE, None]
    spectra[0] = np.maximum(spectra[0], spectra[0, tuning.LAST_WEIGHTED])
    spectra = spectra[["TEB".index(field) for field in frame.fields], : frame.lmax + 1]
    noise, beams = depth_spectra(frame), np.maximum(frame.beams.own, BEAM_FLOOR)
    if frame.beams.filtering:
        beams = beams * np.maximum(frame.beams.filtering.passed, BEAM_FLOOR)
    if noise is None:  # it takes over about where the sharpest beam fades
        return spectra * np.maximum(tuning.FADED / beams.max(axis=0), 1) ** 2
    response = mixing_vector("cmb", frame.instrument, frame.n_channels)
    # Other channels only refine the weights of those that saw the most, unfiltered.
    shares = np.array(frame.mask.channel_fractions or [1.0] * frame.n_channels)
    if frame.beams.filtering:
        shares = shares * frame.beams.filtering.keepers
    shares = shares * (response != 0)
    response = response * (shares >= tuning.COVERED * shares.max())
    return spectra + 1 / ((response[:, None] * beams) ** 2 / noise).sum(axis=1)


def _inverse_variance(frame: Frame) -> np.ndarray:
    """Return the emphasis that makes the residual white, whatever the working beam."""
    spectra = _residual_spectra(frame)
    whitening = np.sqrt(spectra.min(axis=1, keepdims=True) / spectra)
    return whitening / np.maximum(frame.beams.working, 1e-100)


def _equal_modes(
    frame: Frame, emphasis: np.ndarray | None, band: int, spectra: np.ndarray
) -> np.ndarray:
    filters = frame.bands.windows[band] * frame.beams.working
    filters = filters * (1 if emphasis is None else emphasis)
    power = (filters / np.abs(filters).max()) ** 2 * spectra
    counts = 2 * np.arange(frame.lmax + 1) + 1
    return (power @ counts) ** 2 / (power**2 @ counts)


def effective_modes(frame: Frame, emphasis: np.ndarray | None, band: int) -> np.ndarray:
    """Return how many equal modes of the residual a band is worth, in each field."""
    return _equal_modes(frame, emphasis, band, _residual_spectra(frame))


def noise_modes(frame: Frame, emphasis: np.ndarray | None, band: int) -> np.ndarray:
    """The same for white noise in the channel with the widest beam."""
    beam = frame.beams.own[frame.bands.channels(band)].min(axis=0)
    spectra = np.ones((len(frame.fields), 1)) / np.maximum(beam, BEAM_FLOOR) ** 2
    return _equal_modes(frame, emphasis, band, spectra)


def emphasis_for(
    weighting: str | ArrayLike | None, frame: Frame, shared: bool = False
) -> np.ndarray | None:
    """Return the factor on each a_ℓm, as (field, ℓ); if `shared`, alike in E and B."""
    weights = None
    if isinstance(weighting, str):
        check_choice("weighting", weighting, ("auto", "cmb", "inverse_variance"))
        if weighting == "inverse_variance":
            emphasis = _inverse_variance(frame)
            if shared:
                emphasis[-2:] = emphasis[-2]  # E, which is most of their sum
            return emphasis
        always = weighting == "cmb"
        if always and "T" not in frame.fields:
            raise ValueError("weighting='cmb' acts on temperature, and fields is 'EB'.")
        weights = _cmb_weights(frame, 0.5 * always)
    elif weighting is not None:
        given = float_array("weighting", weighting)
        if given.ndim != 1 or given.size <= frame.lmax or given.min() <= 0:
            raise ValueError(
                "weighting must be 'auto', 'cmb', 'inverse_variance', None, or a "
                f"positive weight for each ℓ from 0 to {frame.lmax}."
            )
        weights = np.tile(given[: frame.lmax + 1], (len(frame.fields), 1))
    return (
        None
        if weights is None
        else np.sqrt(weights / weights.max(axis=1, keepdims=True))
    )
