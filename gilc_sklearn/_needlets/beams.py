"""From each channel's own beam to a shared one, and on to the output's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _tuning as tuning
from .._instrument.filters import split_transfer
from .._instrument.instrument import Instrument, beam_windows
from .._masks.filtering import Filtering, filtering_of
from .._pixels import Harmonic, Pixelisation, Wedge
from .._pixels.carrying import carried_lmax
from .._sphere.windows import (
    default_peaks,
    fitted_to_ranges,
    gaussian_beam,
    needlet_windows,
    spin_factors,
)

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
    filtering: Filtering | None = None  # high-pass filters, which `own` leaves out

    def responses(self) -> np.ndarray:
        """Return each channel's true beam over its stated one, as (channel, ℓ)."""
        if self.gains is None or self.shapes is None:
            return np.ones_like(self.own)
        return self.gains[:, None] * self.shapes

    @property
    def restores(self) -> bool:
        """Whether some channel lacks modes that others have."""
        return bool(self.filtering and self.filtering.predicted().any())

    def unfiltered(self) -> np.ndarray:
        """Return the true beams, as (field, channel, ℓ)."""
        return self.own * self.responses() * self.own_spin[..., None]

    def true(self) -> np.ndarray:
        """Return what multiplies the sky in the a_ℓm, with lost modes restored."""
        return self.unfiltered() * (self.filtering.restored if self.filtering else 1)

    def lacking(self) -> np.ndarray:
        """Return, as (channel, ℓ), where a channel cannot serve beside the others."""
        if (filtering := self.filtering) is None:
            return self.own < BEAM_FLOOR
        faint = filtering.relative(self.own * filtering.restored) < BEAM_FLOOR
        return (faint | ~filtering.allowed()) & (filtering.kept > 0)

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
        given = self.unfiltered() * (self.filtering.passed if self.filtering else 1)
        if self.output_fwhm is None:
            return given / np.maximum(self._working(), BEAM_FLOOR)
        return np.ones_like(given) * (1 if self.gains is None else self.gains[:, None])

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
        own *= [split_transfer(each, lmax)[1] for each in instrument.transfers]
        spin = spin_factors(instrument.beams, fields)
    inputs = [pixels.unrotated for pixels in pixelisations]
    for beam, pixels in zip(own, pixelisations, strict=True):
        # The output keeps the window of its own pixels, as a map in them would.
        if pixels.unrotated != output:
            top = min(pixels.safe_lmax, lmax)
            if isinstance(output, Wedge):
                top = min(top, carried_lmax(pixels, output))
            # a_ℓm have no window, and gain none unless they are joined with maps.
            if pixel_windows and not all(
                isinstance(p.unrotated, Harmonic) for p in pixelisations
            ):
                beam[: top + 1] *= np.divide(
                    *(
                        p.unrotated.seen_with(inputs).window(top)
                        for p in (pixels, output)
                    )
                )
            beam[top + 1 :] = 0
    own = np.where(np.minimum.accumulate(own, axis=1) >= BEAM_FLOOR, own, 0)
    working, working_spin = own.max(axis=0), spin.min(axis=1)
    if output_fwhm is not None:
        working = gaussian_beam(output_fwhm, lmax)
        working_spin = spin_factors([output_fwhm], fields)[:, 0]
    if filtering := filtering_of(instrument, pixelisations, own):
        working = working * np.minimum(filtering.kept / tuning.FILLED, 1)
    return Beams(own, working, output_fwhm, spin, working_spin, filtering=filtering)


def fitted_windows(
    beams: Beams,
    shape: str | ArrayLike,
    ell_peaks: ArrayLike | None,
    first: list[int],
    lowest_peak: float = 0,
) -> np.ndarray:
    """Return h_ℓ. The default bands change where the ranges and filters do."""
    if ell_peaks is None and isinstance(shape, str):
        ell_peaks = default_peaks(beams.own, first)
        ell_peaks = np.r_[
            0, ell_peaks[1:-1][ell_peaks[1:-1] >= lowest_peak], ell_peaks[-1]
        ]
        if filtering := beams.filtering:
            edges = filtering.edges()
            # In temperature, the CMB leaves no modes to spare for one more low band.
            lowest = first[0] if len(beams.working_spin) == 1 else tuning.LOWEST_KNEE
            if (knee := filtering.knee()) >= lowest:
                edges = np.vstack([edges, [knee, ell_peaks[-1]]])
            ell_peaks = fitted_to_ranges(ell_peaks, edges)
    ranges = beams.filtering.edges() if beams.filtering else None
    return needlet_windows(shape, ell_peaks, beams.own.shape[1] - 1, ranges)
