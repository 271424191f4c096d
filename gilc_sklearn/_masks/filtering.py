"""The modes that filtered channels lost, and which channels can give them back.

A filtered channel is made whole before anything else is done: its lost modes are
predicted from the *keepers*, the least filtered channels, with its own CMB response.
So one set of weights serves every mode of a band, and the CMB still cancels.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from .. import _tuning as tuning
from .._instrument.filters import ModeCut, cuts_all_of, lost_shares, split_transfer
from .._instrument.instrument import Instrument
from .._pixels import Car, Harmonic, Pixelisation

_ITERATIONS = 20  # by then only modes that lie mostly outside the footprint are left


@dataclass(frozen=True, eq=False)
class Filtering:
    keepers: np.ndarray  # (channel,) of bool
    # The high-pass filters, as (channel, ℓ). All are zero where the keepers' is.
    passed: np.ndarray  # of the maps as they are given
    filled: np.ndarray  # what the prediction brings them up to
    restored: np.ndarray  # the same, but for where the keepers' beams have faded
    ranges: np.ndarray  # (channel, 2): the first and last ℓ at which each may be used
    cuts: tuple[ModeCut | None, ...]

    @property
    def kept(self) -> np.ndarray:
        """The keepers' own filter."""
        return self.passed[self.keepers.argmax()]

    def relative(self, filters: np.ndarray) -> np.ndarray:
        return np.divide(
            filters, self.kept, out=np.zeros_like(filters), where=self.kept > 0
        )

    def lost(self) -> np.ndarray:
        """Return the share of each ℓ's modes that is cut, and that the keepers have."""
        shares = np.array([lost_shares(cut, self.kept.size - 1) for cut in self.cuts])
        return shares - shares[self.keepers.argmax()]

    def predicted(self) -> np.ndarray:
        """Return the share of the amplitude that is predicted, as (channel, ℓ)."""
        own = self.passed * (1 - self.lost())
        return 1 - np.divide(
            own, self.filled, out=np.ones_like(own), where=self.filled > 0
        )

    def edges(self) -> np.ndarray:
        """Return the ranges, which start later where nothing can be restored."""
        is_faint = (self.relative(self.restored) < tuning.LEAST_PASSED) & (
            self.kept > 0
        )
        starts = (is_faint * np.arange(1, self.kept.size + 1)).max(axis=1)
        return np.column_stack(
            [np.maximum(starts, self.ranges[:, 0]), self.ranges[:, 1]]
        )

    def knee(self) -> int:
        """Return the ℓ from which every channel has half of its modes."""
        own = self.relative(self.passed) * (1 - self.lost())
        return (
            int(
                np.flatnonzero(((own < 0.5) & (self.kept > 0)).any(axis=0)).max(
                    initial=-1
                )
            )
            + 1
        )

    def keeps_dipole(self) -> np.ndarray:
        whole = (self.passed[:, :2] == 1) & self.allowed()[:, :2]
        return whole.all(axis=1) & [cut is None for cut in self.cuts]

    def allowed(self) -> np.ndarray:
        """Return where each channel may be used, as (channel, ℓ)."""
        ell = np.arange(self.kept.size)
        return (self.ranges[:, :1] <= ell) & (ell <= self.ranges[:, 1:])


def fading(reference: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """Return how much of the CMB a prediction keeps: all, until it would be noise."""
    ratio = np.divide(reference, beams, out=np.zeros_like(beams), where=beams > 0)
    return np.minimum(tuning.MOST_SHARPENING * ratio, 1) ** 2


def cmb_clarity(instrument: Instrument | None, beams: np.ndarray) -> np.ndarray:
    """Rank the channels as witnesses of the CMB: the sharpest that is not all dust."""
    if instrument is None:
        return beams.sum(axis=1)
    ghz, (low, high) = instrument.frequencies, tuning.CMB_GHZ
    plausible = np.where((low < ghz) & (ghz < high), 1, 1e-6)
    return beams.sum(axis=1) * plausible * (instrument.response("cmb") != 0)


def _check_cuts(
    instrument: Instrument, pixels: Sequence[Pixelisation], lead: int
) -> None:
    names, cuts = instrument.names, instrument.mode_cuts
    for name, cut, own in zip(names, cuts, pixels, strict=True):
        is_car = isinstance(own.unrotated, Car) and not isinstance(
            own.unrotated, Harmonic
        )
        if cut and (cut.lx or cut.ly) and not is_car:
            raise ValueError(
                f"Channel {name} has stripes in ℓx or ℓy, which only a CAR map has, "
                f"but is in {own}. Give the map that was filtered, or ModeCut(m=)."
            )
        if not cuts_all_of(cut, cuts[lead]):
            raise ValueError(
                f"No channel kept all the modes that the others have. The least "
                f"filtered is {names[lead]}, whose {cuts[lead]} {name} does not share. "
                "Add a channel with no filter, or give every map that cut."
            )


def filtering_of(
    instrument: Instrument | None, pixels: Sequence[Pixelisation], beams: np.ndarray
) -> Filtering | None:
    """Return None if no channel has a filter or a range. `beams` is (channel, ℓ)."""
    if instrument is None:
        return None
    transfers, cuts = instrument.transfers, instrument.mode_cuts
    if all(each is None for each in (*transfers, *cuts, *instrument.ell_ranges)):
        return None
    lmax = beams.shape[1] - 1
    stated = [ends or (0, None) for ends in instrument.ell_ranges]
    ranges = np.array([(low, min(high or lmax, lmax)) for low, high in stated])
    passed = np.array([split_transfer(each, lmax)[0] for each in transfers])
    shares = passed * (np.arange(lmax + 1) >= ranges[:, :1])
    shares *= [1 - lost_shares(cut, lmax) for cut in cuts]
    for name, cut in zip(instrument.names, cuts, strict=True):
        if lost_shares(cut, lmax)[-1] == 1:
            raise ValueError(
                f"{cut} leaves channel {name} no mode up to lmax={lmax}. Raise lmax, "
                "or leave that channel out."
            )
    clarity = cmb_clarity(instrument, beams)
    lead = int(np.argmax(shares.sum(axis=1) * (clarity > 0)))
    _check_cuts(instrument, pixels, lead)
    keepers = (passed == passed[lead]).all(axis=1) & (ranges[:, 0] <= ranges[lead, 0])
    keepers &= [cut == cuts[lead] for cut in cuts]
    passed *= passed[lead] >= tuning.LEAST_PASSED
    filled = np.maximum(passed, tuning.FILLED * passed[lead])
    share = fading(beams[np.argmax(clarity * keepers)], beams)
    restored = passed + (filled - passed) * share
    return Filtering(keepers, passed, filled, restored, ranges, cuts)


def _without_stripes(maps: np.ndarray, pixels: Car, cut: ModeCut) -> np.ndarray:
    shape = pixels.rows[2], pixels.columns[2]
    modes = fft.rfft2(pixels.from_rings(maps).reshape(-1, *shape))
    height, width = pixels.flat_steps()
    modes[:, np.abs(2 * np.pi * fft.fftfreq(shape[0], height)) < cut.ly] = 0
    modes[..., 2 * np.pi * fft.rfftfreq(shape[1], width) < cut.lx] = 0
    return pixels.to_rings(fft.irfft2(modes, shape).reshape(len(maps), -1))


def _without_low_orders(
    maps: np.ndarray, pixels: Pixelisation, order: int
) -> np.ndarray:
    """An a_ℓm of order m is a wave of m periods along every ring."""
    rings = np.split(maps, pixels.rings()["ringstart"][1:].astype(int), axis=-1)
    modes = (
        fft.rfft(ring) * (np.arange(ring.shape[-1] // 2 + 1) >= order) for ring in rings
    )
    return np.hstack(
        [fft.irfft(m, r.shape[-1]) for m, r in zip(modes, rings, strict=True)]
    )


def without_modes(
    maps: np.ndarray, pixels: Pixelisation, cut: ModeCut | None
) -> np.ndarray:
    """Return Stokes maps, ring by ring, less the modes of a cut."""
    own = pixels.unrotated
    if cut and cut.m:
        maps = _without_low_orders(maps, own, cut.m)
    if cut and (cut.lx or cut.ly) and isinstance(own, Car):
        maps = _without_stripes(maps, own, cut)
    return maps


def without_seen_modes(
    maps: np.ndarray, pixels: Pixelisation, cut: ModeCut, observed: np.ndarray
) -> np.ndarray:
    """Subtract the mix of a cut's modes that best fits the observed pixels.

    A cut reaches along a whole row, so what it took depends on sky that was not seen,
    and on whether the survey masked before it filtered. This removes that doubt.
    """

    def lost(values: np.ndarray) -> np.ndarray:
        return values - without_modes(values, pixels, cut)

    # Conjugate gradients on the least-squares problem (CGLS), with `lost` a projector.
    left = maps * observed
    direction = gradient = lost(left)
    for _ in range(_ITERATIONS):
        size, seen = np.vdot(gradient, gradient), direction * observed
        if size <= 1e-24 * np.vdot(left, left):
            break
        left = left - size / np.vdot(seen, seen) * seen
        gradient = lost(left)
        direction = gradient + np.vdot(gradient, gradient) / size * direction
    return left
