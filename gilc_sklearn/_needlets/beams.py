"""From each channel's own beam to a shared one, and on to the output's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._instrument.instrument import Instrument, beam_windows
from .._pixels import Pixelisation, finest
from .._sphere.windows import gaussian_beam

BEAM_FLOOR = 1e-3  # a channel is not deconvolved where its beam is lower


@dataclass(frozen=True, eq=False)
class Beams:
    own: np.ndarray  # (channel, ℓ), zero where the channel cannot be deconvolved
    working: np.ndarray  # (ℓ,), shared by the channels in every band
    output_fwhm: float | None

    def to_working(self) -> np.ndarray:
        """Return the filters from each channel's own beam to the working beam."""
        inverse = np.zeros_like(self.own)
        np.divide(1, self.own, out=inverse, where=self.own > 0)
        return self.working * inverse

    def to_output(self) -> np.ndarray:
        """Return the filters from the working beam to each channel's output beam."""
        if self.output_fwhm is not None:
            return np.ones_like(self.own)
        return self.own / np.maximum(self.working, BEAM_FLOOR)

    def own_to_output(self) -> np.ndarray:
        return self.to_working() * self.to_output()


def fitted_beams(
    instrument: Instrument | None,
    pixelisations: Sequence[Pixelisation],
    lmax: int,
    output_fwhm: float | None,
) -> Beams:
    own, output = np.ones((len(pixelisations), lmax + 1)), finest(pixelisations)
    if instrument is not None:
        own = beam_windows(instrument, lmax)
    for beam, pixels in zip(own, pixelisations, strict=True):
        # The finest pixels' window is common to input and output, and stays in both.
        if pixels != output:
            top = min(pixels.safe_lmax, lmax)
            beam[: top + 1] *= pixels.window(top) / output.window(top)
            beam[top + 1 :] = 0
    own = np.where(np.minimum.accumulate(own, axis=1) >= BEAM_FLOOR, own, 0)
    if output_fwhm is None:
        return Beams(own, own.max(axis=0), None)
    return Beams(own, gaussian_beam(output_fwhm, lmax), output_fwhm)
