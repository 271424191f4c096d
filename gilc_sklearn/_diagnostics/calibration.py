"""Measuring the channels' gains and beam widths on the CMB."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import product

import numpy as np

from .. import _tuning as tuning
from .._algebra.responses import Evidence, response_evidence
from .._covariance.covariance import Covariance, measure_covariance
from .._covariance.emphasis import effective_modes, emphasis_for
from .._covariance.pooling import as_shared
from .._covariance.windows import tiling_for, window_width
from .._instrument.cmb import cmb_spectrum
from .._instrument.mixing import mixing_vector
from .._needlets.bands import Bands
from .._needlets.beams import fitted_windows
from .._needlets.frame import Frame
from .._needlets.splitting import SplitSky
from .._parallel import Workers
from .._sphere.harmonics import variance_of

_MOST_PLACES = 1000
_PRIOR_SCALES = (0, 0.1, 0.3, 1)


def cmb_power(covariance: Covariance, field: int, band: int) -> np.ndarray:
    """Return the C_ℓ that the CMB adds to a band's covariance, in µK_CMB²."""
    frame = covariance.frame
    filters = frame.bands.windows[band] * frame.beams.working
    if covariance.emphasis is not None:
        filters = filters * covariance.emphasis[field]
    spectra = cmb_spectrum(frame.lmax)[:3]
    if covariance.shared:
        spectra = as_shared(spectra)
    return filters**2 * spectra["TEB".index(frame.fields[field])]


def _evidence(covariance: Covariance, band: int) -> Evidence | None:
    """Gather it, in µK_CMB, from all over the sky that every channel saw, if any."""
    frame, matrices = covariance.frame, covariance.matrices[band][0]
    shares = frame.mask.node_shares(covariance.tilings[band]).ravel()
    if (seen := covariance.seen(band)) is not None:
        shares = shares * seen.all(axis=-1).ravel()
    if not (share := shares.sum()):
        return None
    count = min(_MOST_PLACES, int(np.count_nonzero(shares)))
    chosen = np.searchsorted(shares.cumsum() / share, (np.arange(count) + 0.5) / count)
    response = frame.mixing(["cmb"], band)
    n_modes = effective_modes(frame, covariance.emphasis, band)[0]
    return response_evidence(
        matrices.reshape(-1, *matrices.shape[-2:])[chosen] / (response * response.T),
        float(variance_of(cmb_power(covariance, 0, band))),
        n_modes * share * frame.mask.sky_fraction * covariance.n_skies,
    )


def _measured(frame: Frame, skies: Iterable[SplitSky], workers: Workers) -> Covariance:
    """Measure the first field, in bands and windows that suit this job alone."""
    bands = Bands.resolved_by(
        frame.beams, fitted_windows(frame.beams, "cosine", None, [48])
    )
    lit = mixing_vector("cmb", frame.instrument, frame.n_channels) != 0
    # Restored modes have the keepers' gains, and say nothing of a channel's own.
    own = bands.predicted(frame.beams) < tuning.MOST_PREDICTED
    bands = replace(bands, used=bands.used & lit & own)
    frame = replace(frame, bands=bands)
    spectrum, tilings = frame.mask.spectrum(), {}
    for band in bands.active:
        n_modes = max(
            tuning.CALIBRATION_MODES * frame.n_channels,
            frame.modes(band) / _MOST_PLACES,
        )
        tilings[band] = tiling_for(
            frame, band, window_width(frame, band, n_modes, spectrum), True
        )
    emphasis = emphasis_for("inverse_variance", frame)
    return measure_covariance(frame, skies, (tilings, {}), emphasis, workers, False)


def _likeliest(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Solve for gains and widths, under the prior that best accounts for the data.

    Stated errors are upper limits. A correction that is mostly noise would do harm.
    """
    fits = []
    for pair in product(_PRIOR_SCALES, repeat=2):
        scales = np.repeat(pair, vector.size // 2)
        normal = np.eye(vector.size) + matrix * np.outer(scales, scales)
        fit = scales * np.linalg.solve(normal, scales * vector)
        fits.append((fit @ vector - np.linalg.slogdet(normal)[1], fit))
    return max(fits, key=lambda pair: pair[0])[1]


def calibrated(
    frame: Frame,
    errors: np.ndarray,
    skies: Callable[[Frame], Iterable[SplitSky]],
    workers: Workers,
) -> Frame:
    """Return the frame with the least change of gains and beams that the CMB asks for.

    The unknowns are each channel's gain and the width of its beam, in units of their
    errors. A channel with no error keeps its gain and its beam. `skies` gives the
    data as a frame with the gains so far would restore them.
    """
    n, own = frame.n_channels, frame.beams.own
    # Widening a beam by a share ε multiplies it by about b^(2ε).
    slopes = 2 * np.log(
        np.where(own > 0, own / own[:, :3].max(axis=1, keepdims=True), 1)
    )
    slopes *= tuning.BEAM_ERROR * (errors > 0)[:, None]
    found, current = np.zeros(2 * n), frame
    for _ in range(tuning.CALIBRATION_PASSES + frame.beams.restores):
        covariance = _measured(current, skies(current), workers)
        matrix, vector = np.zeros((2 * n, 2 * n)), np.zeros(2 * n)
        evidences = {
            b: e for b in covariance.tilings if (e := _evidence(covariance, b))
        }
        if not evidences:
            raise ValueError(
                "calibration_errors needs a part of the sky that every channel saw. "
                "Leave it out, or remove the channels that do not overlap the others."
            )
        for band, evidence in evidences.items():
            power = cmb_power(covariance, 0, band)
            mean_slopes = variance_of(slopes * power) / variance_of(power)
            design = np.hstack([np.diag(errors), np.diag(mean_slopes)])
            # A change of gain moves only the modes that are the channel's own.
            design *= 1 - covariance.frame.bands.predicted(frame.beams)[band, :, None]
            design = design[covariance.frame.bands.channels(band)]
            matrix += design.T @ evidence.matrix @ design
            vector += design.T @ evidence.vector
        found = _likeliest(matrix, vector + matrix @ found)
        if not found.any():
            return frame
        gains = np.exp(errors * found[:n])
        beams = replace(
            frame.beams, gains=gains, shapes=np.exp(slopes * found[n:, None])
        )
        current = replace(frame, beams=beams)
    return current


def band_responses(frame: Frame) -> np.ndarray:
    """Return the measured responses, averaged over each band's modes."""
    counts = frame.bands.windows**2 * (2 * np.arange(frame.lmax + 1) + 1)
    return 1 + counts @ (frame.beams.responses() - 1).T / counts.sum(
        axis=1, keepdims=True
    )
