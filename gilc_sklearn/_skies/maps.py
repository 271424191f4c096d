"""The one way in for any map: channels, masks, noise, truths and templates."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from .._instrument.instrument import Instrument, quantity_factor
from .._instrument.units import TRACER
from .._limits import check_memory
from .._pixels import Healpix, Pixelisation, Rotated, bad_pixels, recognise
from .._pixels.car import with_wcs
from .._pixels.labelled import label_of
from .._pixels.wcs import system_of
from .._typing import Value
from .labels import check_coordinates

_BYTES_TO_RESAMPLE = 24  # for each pixel, at the least


@dataclass(frozen=True, eq=False)
class Map:
    values: np.ndarray  # (..., pixel) in the order of `pixels`; it may be masked
    pixels: Pixelisation
    coordinates: str | None = None

    def rings(self, bad: float = np.nan, dtype: type = float) -> np.ndarray:
        """Return a copy, ring by ring, with `bad` wherever there is no good value."""
        with np.errstate(invalid="ignore", over="ignore"):  # anything may be masked
            values: np.ndarray = np.array(np.ma.getdata(self.values), dtype)
        if (found := bad_pixels(self.values)) is not None:
            values[..., found] = bad
        return self.pixels.to_rings(values, bad)


def coordinates_of(values: object) -> str | None:
    if isinstance(values, list | tuple):
        return coordinates_of(values[0]) if values else None
    if (wcs := getattr(values, "wcs", None)) is not None:
        return system_of(wcs)
    return label.coordinates if (label := label_of(values)) else None


def take(
    given: ArrayLike, name: str, nest: bool | None = None, is_nested: bool | None = None
) -> Map:
    """Return maps with their pixels and coordinates, and if HEALPix, in `nest`'s order.

    They are in the order of their own label, or else of `is_nested`, or else of `nest`.
    With `nest=None` they stay as they are.
    """
    first = given[0] if isinstance(given, list | tuple) and given else given
    label, wcs = label_of(first), getattr(first, "wcs", None)
    given = given if wcs is None else unmasked(given)
    values = given if np.ma.isMaskedArray(given) else np.asarray(given)
    values = np.atleast_1d(cast(np.ndarray, values))
    if values.dtype.kind not in "bfiuc":
        raise ValueError(
            f"{name} must hold real numbers, not {values.dtype}. For a file, use "
            "read_sky or read_mask."
        )
    stored = label.nest if label else nest if is_nested is None else is_nested
    pixels = recognise(
        values if wcs is None else with_wcs(values, wcs), bool(stored), name
    )
    if wcs is not None:
        values = values.reshape(*values.shape[:-2], -1)
    elif isinstance(pixels, Healpix) and nest not in (None, pixels.nest):
        values, pixels = (
            pixels.to_rings(unmasked(values)),
            Healpix(pixels.nside, bool(nest)),
        )
        values = pixels.from_rings(values)
    return Map(values, pixels, coordinates_of(first))


@dataclass(frozen=True)
class Placement:
    """Where a run lays the single maps that go with its sky, such as masks."""

    nest: bool | None = None
    coordinates: str | None = None
    rotates: bool = False  # or else a map in other coordinates is a mistake

    def place(self, given: ArrayLike, name: str, assumed: str | None = None) -> Map:
        """Take one map, which is in the `assumed` coordinates if it states none."""
        found = take(given, name, self.nest)
        if found.values.ndim != 1 or found.values.dtype.kind == "c":
            raise ValueError(
                f"{name} must be one map of numbers or booleans, not "
                f"{found.values.dtype} of shape {found.values.shape}."
            )
        check_memory(
            _BYTES_TO_RESAMPLE * found.pixels.n_pix,
            f"Laying {name}, at {found.pixels}, on the whole sphere",
            "Give it coarser pixels, such as those of the maps.",
        )
        system, target = found.coordinates or assumed, self.coordinates
        if self.rotates and system and target and system != target:
            return replace(found, pixels=Rotated(found.pixels, system, target))
        check_coordinates(
            f"The {name} map" if name[-1] == "s" else f"The {name}", system, target
        )
        return found

    def weights(
        self, given: ArrayLike, name: str, assumed: str | None = None
    ) -> tuple[Pixelisation, np.ndarray]:
        """Return a mask ring by ring, from 0 to 1. A bad pixel counts as 0."""
        found = self.place(given, name, assumed)
        weights = found.rings(0, np.float32)
        if weights.min() < -1e-3 or weights.max() > 1 + 1e-3:
            raise ValueError(
                f"{name} runs from {weights.min():g} to {weights.max():g}, but must "
                f"lie between 0 (masked) and 1 (kept). For a hit map, pass {name} > 0."
            )
        return found.pixels, np.clip(weights, 0, 1, out=weights)


def in_own_unit(
    values: np.ndarray,
    instrument: Instrument | None,
    channel: int,
    name: str,
    power: int = 1,
) -> np.ndarray:
    """Return a channel's maps as plain numbers, in a power of that channel's unit."""
    # The count of channels is refused by name later.
    own = (
        instrument.units[channel] if instrument and channel < len(instrument) else None
    )
    stated = getattr(label_of(values), "units", None)
    if stated is not None and power == 1 and own not in (None, TRACER, *stated.flat):
        raise ValueError(
            f"Channel {channel} of {name} is in {stated.flat[0]}, but the instrument "
            f"has it in {own}. Convert it, or give the Instrument that unit."
        )
    if (unit := getattr(values, "unit", None)) is None:
        return values
    plain = np.asarray(values)
    if hasattr(values, "unmasked"):  # astropy's own kind of masked array
        plain = np.ma.array(
            np.asarray(values.unmasked), mask=getattr(values, "mask", False)
        )
    if power == 0 or not str(unit):
        return plain
    if instrument is None:
        raise ValueError(
            f"{name} carries the astropy unit {unit}, and there is no Instrument to "
            f"convert it for. Give one, or pass {name}.value."
        )
    return plain * (
        float(quantity_factor(instrument, channel, unit, name, power)) if own else 1
    )


def is_several(given: object) -> bool:
    """Tell a collection of maps, some of which may be None, from one map."""
    if isinstance(given, list | tuple):
        return bool(given) and (given[0] is None or np.ndim(given[0]) > 0)
    return np.ndim(given) - hasattr(given, "wcs") == 2  # type: ignore[arg-type]


def unmasked(value: Value) -> Value:
    """Put NaN in place of masked pixels, since joblib cannot hash a masked array."""
    if isinstance(value, np.ma.MaskedArray):
        filled = np.where(
            np.ma.getmaskarray(value), np.float32(np.nan), np.asarray(value)
        )
        wcs = getattr(value, "wcs", None)
        return cast(Value, filled if wcs is None else with_wcs(filled, wcs))
    if type(value) in (list, tuple):
        return cast(Value, type(cast(list, value))(map(unmasked, cast(list, value))))
    return value


def _meaning(value: object) -> object:
    if isinstance(value, list | tuple):
        return list(map(_meaning, value))
    if not isinstance(value, np.ndarray):
        return None
    wcs, unit = getattr(value, "wcs", None), getattr(value, "unit", None)
    return str(unit), label_of(value), None if wcs is None else wcs.to_header_string()


def for_caches(state: dict[str, object]) -> dict[str, object]:
    """Return the state to pickle, with what joblib would miss when it hashes arrays."""
    state = {key: unmasked(value) for key, value in state.items() if key != "_meanings"}
    return state | {"_meanings": {key: _meaning(v) for key, v in state.items()}}
