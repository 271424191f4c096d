"""Small checks of arguments, and the package's warning."""

import difflib
import numbers
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, TypeGuard, cast

import numpy as np

from ._typing import Value


class GILCWarning(UserWarning):
    """The result was computed, but may not be what was wanted."""


def warn(message: str) -> None:
    warnings.warn(message, GILCWarning, stacklevel=3)


def suggestion(word: object, known: Iterable[str]) -> str:
    """Return a sentence that offers the closest known word, or lists them all."""
    options = list(known)
    close = difflib.get_close_matches(str(word).lower(), options, n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    return f"Choose from {', '.join(map(repr, options))}."


def check_choice(name: str, value: object, choices: Iterable[str]) -> str:
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name}={value!r} is unknown. {suggestion(value, options)}")
    return value


def in_unit(name: str, value: Value, unit: str) -> Value:
    """Turn astropy quantities, alone or in a sequence, into plain numbers in `unit`."""
    if isinstance(value, list | tuple):
        return cast(Value, [in_unit(name, entry, unit) for entry in value])
    if (given := getattr(value, "unit", None)) is None:
        return value
    from astropy.units import Quantity, UnitsError  # slow, but already imported

    try:
        return Quantity(value).to_value(unit)
    except UnitsError:
        raise ValueError(f"{name} is in {given}, which is not like {unit}.") from None


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_number(name: str, value: object, *, positive: bool = False) -> float:
    """Return a finite number that is at least 0, or above 0 if `positive`."""
    if not is_number(value) or not 0 <= value < np.inf or (positive and value == 0):
        bound = "above 0" if positive else "of 0 or more"
        raise ValueError(f"{name} must be a finite number {bound}, not {value!r}.")
    return float(value)


def check_integer(name: str, value: object, minimum: int) -> int:
    if not (is_number(value) and value >= minimum and float(value).is_integer()):
        raise ValueError(
            f"{name} must be an integer of {minimum} or more, not {value!r}."
        )
    return int(value)


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def float_array(name: str, value: object) -> np.ndarray:
    """Return a read-only float64 copy whose entries are all finite."""
    if getattr(value, "unit", None) is not None:
        raise ValueError(
            f"{name} carries an astropy unit, which would be ignored. "
            "Pass plain numbers in the documented unit, with .to_value()."
        )
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN, None or infinity.")
    array.flags.writeable = False
    return array


def _spread(value: object, count: int) -> list[Any]:
    if isinstance(value, str) or not np.iterable(value):
        return [value] * count
    return list(value)


def per_band(name: str, value: object, n_bands: int) -> list[Any]:
    """Spread one setting over the bands, or check that a list has one for each."""
    values = _spread(value, n_bands)
    if len(values) != n_bands:
        raise ValueError(
            f"{name} has {len(values)} entries but there are {n_bands} needlet bands. "
            "Give one value, or one for each band."
        )
    return values


def per_channel(name: str, value: object, n_channels: int) -> list[Any]:
    """Spread one setting over the channels, or check that there is one for each."""
    values = _spread(value, n_channels)
    if len(values) != n_channels:
        raise ValueError(
            f"{name} has {len(values)} entries for {n_channels} channels. "
            "Give one, or one for each channel."
        )
    return values


def per_field(name: str, value: object, fields: str, default: object) -> list[Any]:
    """Spread one setting over the fields, or read a dict with some of T, E and B."""
    if not isinstance(value, Mapping):
        return [value] * len(fields)
    for key in value:
        check_choice(f"A key of {name}", key, "TEB")
    return [value.get(field, default) for field in fields]
