"""Whether the maps hold the CMB as the instrument says that they should.

It reads one matrix for each band, so it costs next to nothing. What it cannot see is
listed in docs/checks.md.
"""

from dataclasses import dataclass

import numpy as np

from .. import _tuning as tuning
from .._algebra.filters import inverse
from .._algebra.responses import response_evidence
from .._checks import warn
from .._covariance.covariance import Covariance
from .._covariance.emphasis import effective_modes
from .._instrument.cmb import cmb_spectrum
from .._needlets.frame import Frame
from .._needlets.white_noise import depth_spectra
from .._sphere.harmonics import variance_of
from ..noise._expected import band_matrix
from .calibration import cmb_power
from .filter_check import described, large_scale_losses


@dataclass(frozen=True, eq=False)
class _Band:
    index: int
    name: str
    channels: np.ndarray
    matrix: np.ndarray  # on the quiet half of the sky, over the CMB's known variance
    spectrum: np.ndarray
    n_modes: float

    def precision(self, gain_error: float) -> np.ndarray:
        return inverse(self.matrix + gain_error**2 * np.eye(self.channels.size))

    def ilc_power(self, gain_error: float) -> float:
        return 1 / self.precision(gain_error).sum()

    def ilc_powers_without(self, gain_error: float) -> np.ndarray:
        """Return the ILC's variance without each channel in turn."""
        precision = self.precision(gain_error)
        lost = precision.sum(axis=1) ** 2 / np.diag(precision)
        return 1 / np.maximum(precision.sum() - lost, 1e-30)

    def holds_cmb(self) -> bool:
        power = self.ilc_power(tuning.SLOPPY)
        if power < 0.7:  # one channel that lacks it would hide it
            power = max(power, self.ilc_powers_without(tuning.SLOPPY).max())
        return (
            tuning.PRESENT[0] < power < tuning.PRESENT[1]
            and np.trace(self.precision(0)) > tuning.CLEAR
        )

    def loss(self) -> float:
        """Return the share of the CMB that the ILC cancels, less what chance does."""
        plain, chance = self.ilc_power(0), 2 * self.channels.size / self.n_modes
        return 1 - plain / min(self.ilc_power(tuning.CAUTIOUS), 1.3) - chance


def _bands(covariance: Covariance) -> list[_Band]:
    frame, found = covariance.frame, []
    for band in covariance.tilings:
        channels, spectrum = frame.bands.channels(band), cmb_power(covariance, 0, band)
        n_modes = effective_modes(frame, covariance.emphasis, band)[0]
        n_modes *= frame.mask.sky_fraction / 2
        response = frame.mixing(["cmb"], band) * np.sqrt(variance_of(spectrum))
        if (seen := covariance.seen(band)) is not None:
            n_modes *= seen.all(axis=-1).mean()  # only that sky was measured
        if (lit := np.flatnonzero(response)).size > 1 and n_modes > 50:
            matrix = covariance.quiet[band][0][np.ix_(lit, lit)] / (
                response[lit] * response[lit].T
            )
            name = frame.bands.describe(band)
            found.append(_Band(band, name, channels[lit], matrix, spectrum, n_modes))
    return found


def _wrong_response(band: _Band, names: tuple[str, ...]) -> str | None:
    """Predict each channel from the others. The weights add up to its response."""
    precision, powers = (
        band.precision(tuning.CAUTIOUS),
        band.ilc_powers_without(tuning.CAUTIOUS),
    )
    responses = 1 - precision.sum(axis=1) / np.diag(precision)
    own_part, excess = np.diag(precision) ** -0.5, np.maximum(powers - 1, 0)
    chance = tuning.SIGMAS / np.sqrt(band.n_modes) + tuning.LEAST_CORRELATION
    chance += tuning.FOREGROUND_CORRELATION * np.sqrt(excess)
    misfits = np.abs(responses - 1) / (tuning.TOLERANCE + excess + chance * own_part)
    misfits *= (powers > 0.5) & (powers < 1.5)
    if misfits.max() < 1:
        return None
    worst = int(misfits.argmax())
    response, cause = responses[worst], "Check its unit and its calibration."
    if abs(response) < 0.5 and own_part[worst] > 0.3:
        cause = "Check its ordering and its coordinates."
    return (
        f"Channel {names[band.channels[worst]]} holds {response:.3g} times the CMB of "
        f"the others, in {band.name}. {cause}"
    )


def _foreign_sky(covariance: Covariance, band: _Band) -> str | None:
    """Find a bright channel that is unlike its neighbours, even if it shows no CMB."""
    frame, noise = covariance.frame, depth_spectra(covariance.frame)
    if (
        noise is None
        or frame.instrument is None
        or band.channels.size < 3
        or covariance.sets
        or band.channels.size < len(frame.bands.channels(band.index))
    ):
        return None
    matrix = covariance.means[band.index][0]
    expected = band_matrix(
        frame, frame.splitter(covariance.emphasis), noise, band.index
    )[0]
    alone = 1 / (np.diag(inverse(matrix)) * np.diag(matrix))
    bright = np.diag(matrix) > 100 * np.diag(expected)
    steps = np.log(frame.instrument.frequencies[band.channels])
    has_neighbour = (np.abs(steps - steps[:, None]) < np.log(1.7)).sum(axis=1) > 1
    worst = int(np.argmax(alone * bright * has_neighbour))
    if not (bright[worst] and has_neighbour[worst] and alone[worst] > 0.6):
        return None
    return (
        f"Channel {frame.names[band.channels[worst]]} shares only "
        f"{1 - alone[worst]:.1%} of its power with the others, in {band.name}. Check "
        "its ordering and its coordinates."
    )


def _explained(matrix: np.ndarray, vector: np.ndarray) -> tuple[float, np.ndarray]:
    fit = np.linalg.solve(np.eye(vector.size) + matrix, vector)
    return float(fit @ vector), fit


def _mismatch(
    covariance: Covariance, bands: list[_Band], worst: _Band, loss: float
) -> str:
    """Say which gains or beams would best explain an ILC that cancels the CMB."""
    frame = covariance.frame
    n, ell = frame.n_channels, np.arange(frame.lmax + 1)
    # Any wrong beam or pixel window is a blur that grows as ℓ², beside a flat gain.
    blurs = [
        float(variance_of(b.spectrum * ell**2) / variance_of(b.spectrum)) for b in bands
    ]
    evidences = [response_evidence(b.matrix[None], 1, b.n_modes) for b in bands]
    explanations = []
    for is_beam in (False, True):
        scales = (
            0.02 * np.array(blurs) / blurs[bands.index(worst)]
            if is_beam
            else [0.02] * len(bands)
        )
        matrix, vector = np.zeros((n, n)), np.zeros(n)
        for band, scale, evidence in zip(bands, scales, evidences, strict=True):
            matrix[np.ix_(band.channels, band.channels)] += scale**2 * evidence.matrix
            vector[band.channels] += scale * evidence.vector
        gain, fit = _explained(matrix, vector)
        alone = vector**2 / (1 + np.diag(matrix))
        if alone.max() > 0.9 * gain:
            fit = np.where(alone == alone.max(), vector / (1 + np.diag(matrix)), 0)
        explanations.append((gain, is_beam, 0.02 * fit))
    _, is_beam, offsets = max(explanations, key=lambda each: each[0])
    largest = [c for c in np.argsort(-np.abs(offsets))[:3] if offsets[c]]
    listed = ", ".join(f"{frame.names[c]}: {1 + offsets[c]:.3f}" for c in largest)
    beams = "the beams (were the maps smoothed?), and whether files were swapped"
    gains = "the calibration, which Instrument(calibration_errors=0.01) corrects"
    if frame.beams.gains is not None:
        gains = "the calibration, which may be further off than calibration_errors says"
    if len(set(frame.layout.pixels)) > 1:
        beams = (
            f"that the maps have a pixel window (if not, pixel_windows=False), {beams}"
        )
    first, then = (beams, gains) if is_beam else (gains, beams)
    if frame.beams.restores:
        first = (
            f"the stated transfers (of amplitude, not power) and mode_cuts, and {first}"
        )
    return (
        f"The channels disagree on the CMB: in {worst.name} their ILC cancels "
        f"{loss:.0%} of its power. Responses of about {listed} would account "
        f"for that. Check {first}. Less likely, check {then}."
    )


def _wrong_power(covariance: Covariance, bands: list[_Band], band: _Band) -> str | None:
    frame, power = covariance.frame, band.ilc_power(tuning.SLOPPY)
    ell = np.arange(frame.lmax + 1)
    pixels = np.exp(-(ell**2) * np.max(frame.pixels.areas()) / 12)  # about their w_ℓ²
    least = variance_of(band.spectrum * pixels) / variance_of(band.spectrum)
    margin = tuning.TOLERANCE + tuning.SIGMAS / np.sqrt(band.n_modes)
    margin += 0.3 * (1 - frame.mask.sky_fraction)  # inpainting loses power at the edge
    if power < least * (1 - margin) < np.diag(band.matrix).min():
        return _mismatch(covariance, bands, band, 1 - power)  # each channel has enough
    # Noise and foregrounds add power too, but not alike in two channels.
    is_shared = np.sort(np.diag(band.matrix))[1] < 1.15 * power
    if power < least * (1 - margin) or (is_shared and power > 1 + 2 * margin):
        return (
            f"The recovered CMB has {power:.2f} times its known power in {band.name}. "
            "Check the beams and the calibration that all the channels share."
        )
    return None


def _cmb_doubt(covariance: Covariance) -> str | None:
    """Return what is most likely wrong, if anything is."""
    if covariance.frame.instrument is None:
        return None
    losses = large_scale_losses(covariance)
    missing = described(covariance.frame, losses)
    if not (deep := [loss for loss in losses if loss.share < 0.5]):
        return (
            _band_doubt(covariance) or missing
        )  # a wrong gain can look like a slight loss
    if any(loss.recovers for loss in deep):
        return missing
    return " ".join(filter(None, [_band_doubt(covariance), missing]))


def _band_doubt(covariance: Covariance) -> str | None:
    bands = _bands(covariance)
    if not bands or not bands[0].holds_cmb():
        return None
    first, worst = bands[0], max(bands, key=_Band.loss)
    if doubt := _foreign_sky(covariance, first) or _wrong_response(
        first, covariance.frame.names
    ):
        return doubt
    if worst.loss() > tuning.WORST_LOSS:
        return _mismatch(covariance, bands, worst, worst.loss())
    return next(filter(None, (_wrong_power(covariance, bands, b) for b in bands)), None)


def check_cmb_matters(frame: Frame, noise: np.ndarray) -> None:
    """Say when the CMB is cancelled in temperature though it is far below the noise."""
    if frame.instrument is None or frame.fields == "EB":
        return
    clarity = (frame.cmb_responses() ** 2 / np.maximum(noise[0], 1e-300)).sum(axis=0)
    if (best := (cmb_spectrum(frame.lmax)[0] * clarity).max()) < tuning.NEGLIGIBLE:
        warn(
            f"The CMB is deprojected, but has at most {best:.1g} of the noise's power "
            "in these channels. Cancelling it costs foregrounds: pass deproject=()."
        )


def check_run(covariance: Covariance, noise_doubt: str | None = None) -> None:
    """Give one warning with all that was found, since one fault shows in many ways."""
    if doubts := list(filter(None, [_cmb_doubt(covariance), noise_doubt])):
        warn(" ".join(doubts))
