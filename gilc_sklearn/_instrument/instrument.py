"""The description of a set of frequency channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_choice, check_number, float_array, is_number, per_channel
from .._limits import MAX_CHANNELS
from .._sphere.windows import gaussian_beam
from .._typing import Numbers, PerChannel
from .emission import Emission, Spectrum, band_integral, intensity_of, unit_intensity
from .presets import PRESETS
from .units import canonical_unit


def _positive(name: str, values: ArrayLike, n_channels: int) -> np.ndarray:
    array = float_array(name, per_channel(name, values, n_channels))
    if array.ndim != 1 or (array <= 0).any():
        raise ValueError(f"{name} must be one positive number for each channel.")
    return array


def _beam(beam: ArrayLike, channel: str) -> float | np.ndarray:
    if is_number(beam):
        return check_number(f"The FWHM of channel {channel}", beam)
    window = float_array(f"The beam of channel {channel}", beam)
    # Polarised beams are often zero below ℓ = 2, so look a little further.
    if window.ndim != 1 or window.size < 3 or not 0.5 < window[:3].max() < 1.5:
        raise ValueError(
            f"The beam of channel {channel} must be a FWHM in arcminutes, or a 1-D "
            "b_ℓ that starts near 1 at ℓ=0. Use read_beam to load a file."
        )
    return window


def _bandpass(
    bandpass: ArrayLike | None, frequency: float, channel: str
) -> np.ndarray | None:
    if bandpass is None:
        return None
    name = f"The bandpass of channel {channel}"
    table = float_array(name, bandpass)
    if table.ndim != 2 or 2 not in table.shape or table.size < 4:
        raise ValueError(f"{name} must be a pair of arrays: GHz and transmission.")
    table = table if len(table) == 2 else table.T
    table = float_array(name, table[:, np.argsort(table[0])])
    peak = table[0, np.argmax(table[1])]
    seen = band_integral(np.ones_like, frequency, table) > 0
    if not (seen and frequency / 2 < peak < 2 * frequency):
        raise ValueError(
            f"{name} peaks at {peak:g}, and does not cover {frequency:g} GHz. "
            "Check that its frequencies are in GHz and that it is this channel's."
        )
    return table


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Instrument:
    """The frequency channels of a survey, in any order. Immutable.

    Parameters
    ----------
    frequencies : array-like
        In GHz.
    beams : float or sequence
        For each channel, a FWHM in arcminutes or an array of b_ℓ from ℓ = 0.
    depths : array-like, optional
        White noise in `units` · arcmin.
    units : str or sequence of str, default="uK_CMB"
        One unit, or one for each channel: K_CMB, K_RJ or Jy/sr, with a prefix.
    names : sequence of str, optional
        Used in messages, files and plots. The default is like ``"70GHz"``.
    bandpasses : sequence, optional
        For each channel, None or a pair of arrays: GHz, and transmission per unit
        of intensity.
    pol_depths : array-like, optional
        White noise in Q and U. None stands for √2 times `depths`.

    Examples
    --------
    >>> from gilc_sklearn import Instrument
    >>> hfi = Instrument([100, 143, 217], beams=[10, 7.1, 5], depths=[68, 43, 65])
    >>> hfi.response("cmb")
    array([1., 1., 1.])
    >>> len(Instrument.preset("litebird"))
    15
    """

    frequencies: np.ndarray
    beams: tuple[float | np.ndarray, ...]
    depths: np.ndarray | None
    units: tuple[str, ...]
    names: tuple[str, ...]
    bandpasses: tuple[np.ndarray | None, ...]
    pol_depths: np.ndarray | None

    def __init__(
        self,
        frequencies: ArrayLike,
        beams: PerChannel[float | Numbers],
        depths: ArrayLike | None = None,
        units: PerChannel[str] = "uK_CMB",
        names: Sequence[str] | None = None,
        bandpasses: Sequence[ArrayLike | None] | None = None,
        *,
        pol_depths: ArrayLike | None = None,
    ) -> None:
        size = float_array("frequencies", frequencies).size
        if not 0 < size <= MAX_CHANNELS:
            raise ValueError(f"There must be 1 to {MAX_CHANNELS} channels, not {size}.")
        ghz = _positive("frequencies", frequencies, size)
        if ghz.max() > 3e4:
            raise ValueError(f"frequencies are in GHz, and {ghz.max():g} is too high.")
        labels = self._labels(names, ghz)
        each = partial(per_channel, n_channels=size)
        fields = {
            "frequencies": ghz,
            "beams": tuple(map(_beam, each("beams", beams), labels)),
            "depths": None if depths is None else _positive("depths", depths, size),
            "units": tuple(map(canonical_unit, each("units", units))),
            "names": labels,
            "bandpasses": tuple(
                map(_bandpass, each("bandpasses", bandpasses), ghz, labels)
            ),
            "pol_depths": (
                None
                if pol_depths is None
                else _positive("pol_depths", pol_depths, size)
            ),
        }
        vars(self).update(fields)

    @staticmethod
    def _labels(
        names: Sequence[str] | None, frequencies: np.ndarray
    ) -> tuple[str, ...]:
        if names is None:
            plain = [f"{frequency:g}GHz" for frequency in frequencies]
            return tuple(
                f"{name}-{plain[:index].count(name) + 1}"
                if plain.count(name) > 1
                else name
                for index, name in enumerate(plain)
            )
        labels = tuple(map(str, per_channel("names", names, frequencies.size)))
        if len(set(labels)) < len(labels):
            raise ValueError(f"Each channel needs a name of its own, unlike {labels}.")
        return labels

    @classmethod
    def preset(cls, name: str) -> "Instrument":
        """Return a known instrument, in µK_CMB.

        Parameters
        ----------
        name : {"planck_bluebook", "wmap", "litebird", "so_sat", "so_lat"}
        """
        return cls(**PRESETS[check_choice("preset", name, PRESETS)])

    def response(self, emission: str | Emission) -> np.ndarray:
        """Return what each channel reads for a unit of `emission`: its mixing vector.

        See `Emission` for the names and the units of their amplitudes.
        """
        law = emission if isinstance(emission, Emission) else Emission(emission)
        return readings(self, partial(intensity_of, law))

    def __len__(self) -> int:
        return self.frequencies.size

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Instrument) and _key(self) == _key(other)

    def __hash__(self) -> int:
        return hash(_key(self))

    def __reduce__(self) -> tuple[object, ...]:
        # Through the constructor, so that a copy's arrays are read-only too.
        return _rebuild, (dict(vars(self)),)

    def __repr__(self) -> str:
        low, high = self.frequencies.min(), self.frequencies.max()
        units = ", ".join(dict.fromkeys(self.units))
        return f"Instrument({len(self)} channels, {low:g} to {high:g} GHz, {units})"


def check_instrument(instrument: object) -> Instrument:
    if not isinstance(instrument, Instrument):
        raise TypeError(
            f"instrument must be an Instrument, not {instrument!r}. "
            "Instrument.preset(name) gives a known one."
        )
    return instrument


def _rebuild(fields: dict[str, Any]) -> Instrument:
    return Instrument(**fields)


def _key(instrument: Instrument) -> tuple[object, ...]:
    arrays = (instrument.frequencies, instrument.depths, instrument.pol_depths)
    numbers = (*arrays, *instrument.beams, *instrument.bandpasses)
    exact = (x.tobytes() if isinstance(x, np.ndarray) else x for x in numbers)
    return (instrument.units, instrument.names, *exact)


def readings(instrument: Instrument, spectrum: Spectrum) -> np.ndarray:
    """Return what each channel reads, in its own unit, for a spectrum in Jy/sr."""
    bands = zip(instrument.frequencies, instrument.bandpasses, strict=True)
    return np.array(
        [
            band_integral(spectrum, *band) / unit_intensity(unit, *band)
            for unit, band in zip(instrument.units, bands, strict=True)
        ]
    )


def conversion(instrument: Instrument, channel: int, unit: str) -> float:
    """Return the factor that takes a map in `unit` to a channel's own unit."""
    band = instrument.frequencies[channel], instrument.bandpasses[channel]
    return unit_intensity(unit, *band) / unit_intensity(
        instrument.units[channel], *band
    )


def beam_windows(instrument: Instrument, lmax: int) -> np.ndarray:
    """Return b_ℓ for each channel; a measured one is zero past its end."""
    windows = np.zeros((len(instrument), lmax + 1))
    for window, beam in zip(windows, instrument.beams, strict=True):
        if isinstance(beam, float):
            window[:] = gaussian_beam(beam, lmax)
        else:
            window[: beam.size] = beam[: lmax + 1]
            window[:2] = np.where(window[:2] == 0, beam[2], window[:2])
    return windows


def depths_of(instrument: Instrument, field: str) -> np.ndarray | None:
    if field != "T" and instrument.pol_depths is not None:
        return instrument.pol_depths
    if field == "T" or instrument.depths is None:
        return instrument.depths
    return np.sqrt(2) * instrument.depths
