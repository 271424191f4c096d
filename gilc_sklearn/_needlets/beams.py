"""From each channel's own beam to a shared one, and on to the output's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._instrument.instrument import Instrument, beam_windows
from .._pixels import Harmonic, Pixelisation
from .._sphere.windows import gaussian_beam, spin_factors

BEAM_FLOOR = 1e-3  # a channel is not deconvolved where its beam is lower


@dataclass(frozen=True, eq=False)
class Beams:
    own: np.ndarray  # (channel, ℓ), zero where the channel cannot be deconvolved
    working: np.ndarray  # (ℓ,), shared by the channels in every band
    output_fwhm: float | None
    # A Gaussian beam is higher by a constant in E and B.
    own_spin: np.ndarray  # (field, channel)
    working_spin: np.ndarray  # (field,)
    # What self-calibration found. The true beam is own · gains · shapes.
    gains: np.ndarray | None = None  # (channel,)
    shapes: np.ndarray | None = None  # (channel, ℓ)

    def responses(self) -> np.ndarray:
        """Return each channel's true beam over its stated one, as (channel, ℓ)."""
        if self.gains is None or self.shapes is None:
            return np.ones_like(self.own)
        return self.gains[:, None] * self.shapes

    def true(self) -> np.ndarray:
        """Return what the sky is multiplied by, as (field, channel, ℓ)."""
        return self.own * self.responses() * self.own_spin[..., None]

    def _working(self) -> np.ndarray:
        return self.working * self.working_spin[:, None, None]

    def to_working(self) -> np.ndarray:
        """Return the filters from each channel's true beam to the working beam."""
        true = self.true()
        return self._working() * np.divide(
            1, true, out=np.zeros_like(true), where=true > 0
        )

    def to_output(self) -> np.ndarray:
        """Return the filters on to each output, which keeps its map's calibration."""
        true = self.true()
        if self.output_fwhm is None:
            return true / np.maximum(self._working(), BEAM_FLOOR)
        return np.ones_like(true) * (1 if self.gains is None else self.gains[:, None])

    def own_to_output(self) -> np.ndarray:
        return self.to_working() * self.to_output()


def fitted_beams(
    instrument: Instrument | None,
    pixelisations: Sequence[Pixelisation],
    output: Pixelisation,
    fields: str,
    lmax: int,
    pixel_windows: bool,
    output_fwhm: float | None,
) -> Beams:
    own = np.ones((len(pixelisations), lmax + 1))
    spin = np.ones((len(fields), len(own)))
    if instrument is not None:
        own = beam_windows(instrument, lmax)
        spin = spin_factors(instrument.beams, fields)
    for beam, pixels in zip(own, pixelisations, strict=True):
        # The output keeps the window of its own pixels, as a map in them would.
        if pixels.unrotated != output:
            top = min(pixels.safe_lmax, lmax)
            # a_ℓm have no window, and gain none unless they are joined with maps.
            if pixel_windows and not all(
                isinstance(p.unrotated, Harmonic) for p in pixelisations
            ):
                beam[: top + 1] *= pixels.window(top) / output.window(top)
            beam[top + 1 :] = 0
    own = np.where(np.minimum.accumulate(own, axis=1) >= BEAM_FLOOR, own, 0)
    if output_fwhm is None:
        return Beams(own, own.max(axis=0), None, spin, spin.min(axis=1))
    working_spin = spin_factors([output_fwhm], fields)[:, 0]
    return Beams(own, gaussian_beam(output_fwhm, lmax), output_fwhm, spin, working_spin)
