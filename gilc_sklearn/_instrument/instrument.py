"""The description of a set of frequency channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import (
    check_choice,
    check_number,
    float_array,
    in_unit,
    is_number,
    per_channel,
    warn,
)
from .._limits import MAX_CHANNELS
from .._sphere.windows import gaussian_beam
from .._typing import Numbers, PerChannel
from .emission import (
    Emission,
    Spectrum,
    band_integral,
    intensity_of,
    is_galactic,
    unit_intensity,
)
from .filters import ModeCut, checked_cut, checked_range, checked_transfer
from .presets import PRESETS
from .units import TRACER, canonical_unit, is_plain_kelvin, unit_and_power


def _positive(name: str, values: ArrayLike, n_channels: int) -> np.ndarray:
    array = float_array(name, per_channel(name, values, n_channels))
    if array.ndim != 1 or (array <= 0).any():
        raise ValueError(f"{name} must be one positive number for each channel.")
    return array


def _one_for_all(given: object, size: int) -> object:
    """Repeat a setting that is itself a list of numbers, such as one T_ℓ."""
    is_listed = isinstance(given, list | tuple | np.ndarray)
    entries = [v for v in given if v is not None] if is_listed else []  # type: ignore[attr-defined]
    return [given] * size if entries and all(map(is_number, entries)) else given


def _calibration_errors(errors: ArrayLike | None, size: int) -> np.ndarray | None:
    if errors is None:
        return None
    name = "calibration_errors"
    array = float_array(name, per_channel(name, in_unit(name, errors, ""), size))
    if array.ndim != 1 or array.min() < 0 or array.max() > 0.3:
        raise ValueError(f"{name} are fractions from 0 to 0.3, such as 0.01 for 1%.")
    return array


def _beam(beam: ArrayLike, channel: str) -> float | np.ndarray:
    if is_number(beam):
        return check_number(f"The FWHM of channel {channel}", beam)
    window = float_array(f"The beam of channel {channel}", beam)
    # Polarised beams are often zero below ℓ = 2, so look a little further.
    if window.ndim != 1 or window.size < 3 or not 0.5 < window[:3].max() < 1.5:
        raise ValueError(
            f"The beam of channel {channel} must be a FWHM in arcminutes, or a 1-D "
            "b_ℓ that starts near 1 at ℓ=0. Use read_beam to load a file. A filter's "
            "T_ℓ goes apart from the beam, in transfers=."
        )
    return window


def _bandpass(
    bandpass: ArrayLike | None, frequency: float, channel: str
) -> np.ndarray | None:
    if bandpass is None:
        return None
    name = f"The bandpass of channel {channel}"
    if isinstance(bandpass, list | tuple) and len(bandpass) == 2:
        bandpass = [in_unit(name, bandpass[0], "GHz"), bandpass[1]]
    table = float_array(name, bandpass)
    if table.ndim != 2 or 2 not in table.shape or table.size < 4:
        raise ValueError(f"{name} must be a pair of arrays: GHz and transmission.")
    table = table if len(table) == 2 else table.T
    table = float_array(name, table[:, np.argsort(table[0])])
    # Far from the band, a measured table can be all noise. Only this part is used.
    ghz, transmission = table[
        :, (table[0] >= frequency / 3) & (table[0] <= 2 * frequency)
    ]
    if not (
        band_integral(np.ones_like, frequency, table) > 0
        and ghz[np.argmax(transmission)] > frequency / 2
        and transmission.max()
        > max(1e-3 * table[1].max(), transmission[-1] * (ghz[-1] < table[0, -1]))
    ):
        raise ValueError(
            f"{name} peaks at {table[0, np.argmax(table[1])]:g}, and does not cover "
            f"{frequency:g} GHz. Check that its frequencies are in GHz and that it is "
            "this channel's, and trim any noisy rows outside the band."
        )
    return table


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Instrument:
    """The frequency channels of a survey, in any order. Immutable.

    Frequencies, FWHMs and depths may be astropy quantities. ``planck + ground`` joins
    two surveys.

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
        ``"tracer"`` marks a map in any unit that holds no CMB, SZ or CIB, such as a gas
        column. It is never converted, and its frequency is only a label.
    names : sequence of str, optional
        Used in messages, files and plots. The default is like ``"70GHz"``.
    bandpasses : sequence, optional
        For each channel, None or a pair of arrays: GHz, and transmission per unit
        of intensity.
    pol_depths : array-like, optional
        White noise in Q and U. None stands for √2 times `depths`.
    calibration_errors : float or array-like, optional
        The relative 1σ error of each channel's gain, such as 0.01. If given, the fit
        measures the gains and the beams' widths on the CMB. A channel with an error
        of 0 keeps both as stated. Outputs keep each map's own calibration.
    rj_convention : {"bandpass", "nominal"}, default="bandpass"
        What 1 K_RJ means in a channel with a bandpass: a source of 1 K_RJ all across
        it, or, as for Planck, the Jy/sr of 1 K_RJ at the nominal frequency.
    transfers : sequence, optional
        For each channel, None or T_ℓ from ℓ = 0: the share of the sky's amplitude that
        its map-making passes. It keeps its last value past its end. It multiplies the
        signal, and the noise model describes the map as it is given.
    ell_ranges : sequence, optional
        For each channel, None or ``(ℓ_min, ℓ_max)``: the multipoles at which it may be
        used. Either end may be None.
    mode_cuts : ModeCut or sequence, optional
        For each channel, None or the modes that it lost by their direction.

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
    calibration_errors: np.ndarray | None
    rj_convention: str
    transfers: tuple[np.ndarray | None, ...]
    ell_ranges: tuple[tuple[int, int | None] | None, ...]
    mode_cuts: tuple[ModeCut | None, ...]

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
        calibration_errors: ArrayLike | None = None,
        rj_convention: str = "bandpass",
        transfers: Sequence[ArrayLike | None] | None = None,
        ell_ranges: Sequence[tuple[int | None, int | None] | None] | None = None,
        mode_cuts: PerChannel[ModeCut | None] = None,
    ) -> None:
        frequencies = in_unit("frequencies", frequencies, "GHz")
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
            "beams": tuple(
                map(_beam, each("beams", in_unit("A beam", beams, "arcmin")), labels)
            ),
            "units": tuple(map(canonical_unit, each("units", units))),
            "names": labels,
            "bandpasses": tuple(
                map(_bandpass, each("bandpasses", bandpasses), ghz, labels)
            ),
            "calibration_errors": _calibration_errors(calibration_errors, size),
            "rj_convention": check_choice(
                "rj_convention", rj_convention, ("bandpass", "nominal")
            ),
            "transfers": tuple(
                map(
                    checked_transfer,
                    each("transfers", _one_for_all(transfers, size)),
                    labels,
                )
            ),
            "ell_ranges": tuple(
                map(
                    checked_range,
                    each("ell_ranges", _one_for_all(ell_ranges, size)),
                    labels,
                )
            ),
            "mode_cuts": tuple(map(checked_cut, each("mode_cuts", mode_cuts), labels)),
        }
        vars(self).update(fields)
        if set(self.units) == {TRACER}:
            raise ValueError("Every channel is a tracer. Give the others their units.")
        for name, given in {"depths": depths, "pol_depths": pol_depths}.items():
            vars(self)[name] = None if given is None else _depths(self, name, given)

    @staticmethod
    def _labels(
        names: Sequence[str] | None, frequencies: np.ndarray
    ) -> tuple[str, ...]:
        if names is None:
            return _numbered([f"{frequency:g}GHz" for frequency in frequencies])
        labels = tuple(map(str, per_channel("names", names, frequencies.size)))
        if len(set(labels)) < len(labels):
            raise ValueError(f"Each channel needs a name of its own, unlike {labels}.")
        return labels

    @classmethod
    def preset(
        cls, name: str, *, calibration_errors: ArrayLike | None = None
    ) -> "Instrument":
        """Return a known instrument, in µK_CMB.

        Parameters
        ----------
        name : str
            ``"planck_bluebook"``, ``"wmap"``, ``"litebird"`` (15 frequencies),
            ``"litebird_22"`` (its 22 channels), ``"so_sat"`` or ``"so_lat"``.
        calibration_errors : float or array-like, optional
        """
        return cls(
            **PRESETS[check_choice("preset", name, PRESETS)],
            calibration_errors=calibration_errors,
        )

    def response(self, emission: str | Emission) -> np.ndarray:
        """Return what each channel reads for a unit of `emission`: its mixing vector.

        See `Emission` for the names and the units of their amplitudes.
        """
        law = emission if isinstance(emission, Emission) else Emission(emission)
        if is_galactic(law) and TRACER in self.units:
            raise ValueError(
                f"No law says how much {law.name} a tracer holds. Give the mixing "
                "vector itself."
            )
        return readings(self, partial(intensity_of, law))

    def __add__(self, other: "Instrument") -> "Instrument":
        """Join two surveys, with this one's channels first."""
        if not isinstance(other, Instrument):
            return NotImplemented
        return Instrument(**_joined_arguments(self, other))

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
        parts = [f"{len(self)} channels", f"{low:g} to {high:g} GHz", units]
        widths = [beam for beam in self.beams if isinstance(beam, float)]
        parts += [f"beams {_span(widths)}′"] if widths else []
        if measured := len(self) - len(widths):
            parts.append(f"{measured} measured beams")
        parts.append(
            "no depths" if self.depths is None else f"depths {_span(self.depths)}"
        )
        return f"Instrument({', '.join(parts)})"


def _span(values: ArrayLike) -> str:
    ends = np.min(np.asarray(values)), np.max(np.asarray(values))
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in ends))


def check_instrument(instrument: object) -> Instrument:
    if not isinstance(instrument, Instrument):
        raise TypeError(
            f"instrument must be an Instrument, not {instrument!r}. "
            "Instrument.preset(name) gives a known one."
        )
    return instrument


def _joined_arguments(*parts: Instrument) -> dict[str, Any]:
    # The convention matters only to a channel with a bandpass.
    rules = {p.rj_convention for p in parts if any(b is not None for b in p.bandpasses)}
    if len(rules) > 1 or len({part.depths is None for part in parts}) > 1:
        raise ValueError(
            "To be joined, instruments must both have depths or both have none, and "
            "share their rj_convention."
        )
    stand_ins = {
        "pol_depths": lambda part: depths_of(part, "E"),
        "calibration_errors": lambda part: np.zeros(len(part)),
    }
    joined: dict[str, Any] = {
        "rj_convention": min(rules, default=parts[0].rj_convention)
    }
    for name in vars(parts[0]).keys() - joined.keys():
        given = [getattr(part, name) for part in parts]
        if any(each is not None for each in given):
            filled = (
                stand_ins[name](p) if g is None else g
                for p, g in zip(parts, given, strict=True)
            )
            joined[name] = [value for each in filled for value in each]  # type: ignore[union-attr]
    if len(set(joined["names"])) < len(joined["names"]):
        joined["names"] = _numbered(joined["names"])
    return joined


def _numbered(names: Sequence[str]) -> tuple[str, ...]:
    return tuple(
        f"{name}-{names[:index].count(name) + 1}" if names.count(name) > 1 else name
        for index, name in enumerate(names)
    )


def _rebuild(fields: dict[str, Any]) -> Instrument:
    return Instrument(**fields)


def _key(instrument: Instrument) -> tuple[object, ...]:
    arrays = (instrument.frequencies, instrument.depths, instrument.pol_depths)
    numbers = (
        *arrays,
        instrument.calibration_errors,
        *instrument.beams,
        *instrument.bandpasses,
        *instrument.transfers,
        *instrument.ell_ranges,
        *instrument.mode_cuts,
    )
    exact = (x.tobytes() if isinstance(x, np.ndarray) else x for x in numbers)
    return (instrument.units, instrument.names, instrument.rj_convention, *exact)


def _unit_intensity(instrument: Instrument, channel: int, unit: str) -> float:
    band = instrument.frequencies[channel], instrument.bandpasses[channel]
    return unit_intensity(unit, *band, instrument.rj_convention)


def readings(instrument: Instrument, spectrum: Spectrum) -> np.ndarray:
    """Return what each channel reads, in its own unit, for a spectrum in Jy/sr."""
    bands = zip(instrument.frequencies, instrument.bandpasses, strict=True)
    return np.array(
        [
            band_integral(spectrum, *band)
            / _unit_intensity(instrument, channel, instrument.units[channel])
            for channel, band in enumerate(bands)
        ]
    )


def conversion(instrument: Instrument, channel: int, unit: str) -> float:
    """Return the factor that takes a map in `unit` to a channel's own unit."""
    if instrument.units[channel] == TRACER:
        return 1.0
    if unit == TRACER:
        raise ValueError(
            f"Channel {instrument.names[channel]} is no tracer. To make it one, give "
            "it that unit in the Instrument."
        )
    own = _unit_intensity(instrument, channel, instrument.units[channel])
    return _unit_intensity(instrument, channel, unit) / own


def quantity_factor(
    instrument: Instrument, channel: int, unit: object, name: str, power: int = 1
) -> float:
    """Return the factor that takes an astropy unit to a power of a channel's own."""
    if instrument.units[channel] == TRACER:
        return 1.0
    plain, found = unit_and_power(str(unit))
    if found != power:
        raise ValueError(
            f"{name} is in {unit}, but must be a map's unit to the power {power}."
        )
    if is_plain_kelvin(plain):
        warn(
            f"{name} has the astropy unit {unit}, which could be CMB or Rayleigh-Jeans "
            "temperature, and is read as CMB. Use PySM's units, or plain numbers."
        )
    return conversion(instrument, channel, canonical_unit(plain)) ** power


def _depths(instrument: Instrument, name: str, given: object) -> np.ndarray:
    size = len(instrument)
    depths = per_channel(name, given, size)
    for channel, depth in enumerate(depths):
        if hasattr(depth, "unit"):
            angles = [u for u in depth.unit.bases if u.is_equivalent("arcmin")]
            if len(angles) != 1:
                raise ValueError(
                    f"{name} must be in a map's unit times an angle, not {depth.unit}."
                )
            factor = quantity_factor(instrument, channel, depth.unit / angles[0], name)
            depths[channel] = depth.value * factor * angles[0].to("arcmin")
    return _positive(name, depths, size)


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
