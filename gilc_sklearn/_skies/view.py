"""One view of skies in any accepted form."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._instrument.instrument import Instrument, quantity_factor
from .._limits import MAX_CHANNELS
from .._pixels import Harmonic, Pixelisation, flattened, recognise
from .._pixels.car import system_of, with_wcs
from .._typing import Value
from .labels import Label, Labels, check_coordinates
from .shelf import Shelf
from .sky import LazySkies, SkiesLike, Sky, SkyLike, shelf_of

STOKES = {"T": "I", "TEB": "IQU", "EB": "QU"}

SPLIT_HINT = (
    "If this comes from a search or cross-validation: given a single sky, "
    "scikit-learn splits it along its channels. Pass several skies, as "
    "(n_skies, n_channels, n_pix), or sky[None]."
)


def _depth(values: object) -> int:
    """Count the axes of nested sequences without joining them into one array."""
    if isinstance(values, Sky):
        return 1 + _depth(values.maps[0])
    if isinstance(values, list | tuple):
        return 1 + (_depth(values[0]) if values else 0)
    return len(getattr(values, "shape", ())) - hasattr(values, "wcs")


def in_own_unit(
    values: np.ndarray,
    instrument: Instrument | None,
    channel: int,
    name: str,
    power: int = 1,
) -> np.ndarray:
    """Turn an astropy quantity into plain numbers, in a power of its channel's unit."""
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
    if channel >= len(instrument):  # the count of channels is refused by name later
        return plain
    return plain * float(quantity_factor(instrument, channel, unit, name, power))


def as_array(values: ArrayLike, name: str) -> np.ndarray:
    """Return numbers that keep their mask or their geometry."""
    if isinstance(values, list | tuple) and values and hasattr(values[0], "wcs"):
        values = with_wcs(np.array(values), values[0].wcs)
    keeps = np.ma.isMaskedArray(values) or hasattr(values, "wcs")
    array = np.asanyarray(values) if keeps else np.asarray(values)
    if array.dtype.kind not in "bfiuc":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}.")
    return array


def coordinates_of(values: object) -> str | None:
    if isinstance(values, list | tuple):
        return coordinates_of(values[0]) if values else None
    wcs = getattr(values, "wcs", None)
    return getattr(values, "coordinates", None) if wcs is None else system_of(wcs)


def _labels(sky: SkyLike) -> Labels:
    if isinstance(sky, Sky):
        return Labels(sky.coordinates, sky.labels)
    stated = list(map(coordinates_of, sky if isinstance(sky, list | tuple) else [sky]))
    if len(set(stated)) < 2:
        return Labels(stated[0] if stated else None)
    return Labels(
        None, tuple(Label(f"Channel {c}", None, s) for c, s in enumerate(stated))
    )


class Skies:
    """Any accepted input, seen as skies of channels of (n_stokes, n_pix) maps."""

    def __init__(
        self,
        X: SkiesLike,
        fields: str,
        name: str = "X",
        nest: bool = False,
        instrument: Instrument | None = None,
        power: int = 1,
    ) -> None:
        if not isinstance(X, Sky | LazySkies | Sequence | np.ndarray):
            X = np.asarray(X)
        sky_depth = 2 if fields == "T" else 3
        if _depth(X) not in (sky_depth, sky_depth + 1) or not len(X):
            axes = "n_pix" if fields == "T" else f"{len(STOKES[fields])}, n_pix"
            found = getattr(X, "shape", f"{_depth(X)} axes")
            raise ValueError(
                f"With fields={fields!r}, {name} must be one sky (n_channels, {axes}) "
                f"or several (n_skies, n_channels, {axes}), but has {found}."
            )
        self.name, self._nest = name, nest
        self._units = partial(
            in_own_unit, instrument=instrument, name=name, power=power
        )
        self.instrument = instrument
        self.single = _depth(X) == sky_depth
        self._lazy = X if isinstance(X, LazySkies) else None
        self._source: Any = [X] if self.single else X
        self._stokes = STOKES[fields]
        first = self._source[0]
        if len(self._source) == 1:  # so that a lazy sky is made only once
            self._source = [first]
        self.labels = _labels(first)
        if isinstance(first, Sky) and nest:
            raise ValueError("read_sky returns RING maps, so nest must be False.")
        channels, self.pixels = self._channels(first)
        compact = all(v.dtype.kind == "f" and v.itemsize <= 4 for v in channels)
        self.dtype = np.dtype(np.float32 if compact else np.float64)

    def _channels(
        self, sky: SkyLike
    ) -> tuple[list[np.ndarray], tuple[Pixelisation, ...]]:
        if not 0 < len(sky) <= MAX_CHANNELS:
            raise ValueError(
                f"{self.name} has {len(sky)} channels, and 1 to {MAX_CHANNELS} are "
                "allowed. Channels come before pixels: is it transposed?"
            )
        channels, pixels = [], []
        for index in range(len(sky)):
            values = as_array(self._units(sky[index], channel=index), self.name)
            flat = (
                np.ma.atleast_2d(values)
                if np.ma.isMaskedArray(values)
                else np.atleast_2d(flattened(values))
            )
            if flat.shape[:-1] != (len(self._stokes),):
                raise ValueError(
                    f"Each channel of {self.name} must hold {', '.join(self._stokes)} "
                    f"before the pixel axis, but has the shape {values.shape}. "
                    "Check the fields argument."
                )
            pixels.append(found := recognise(values, self._nest, self.name))
            if isinstance(found, Harmonic):
                flat = found.synthesise(flat.astype(complex), found.safe_lmax)
            channels.append(flat)
        return channels, tuple(pixels)

    def __len__(self) -> int:
        return len(self._source)

    def __getitem__(self, index: int) -> list[np.ndarray]:
        sky = self._source[index]
        labels = _labels(sky)
        check_coordinates(
            f"Sky {index} of {self.name}", labels.coordinates, self.labels.coordinates
        )
        channels, pixels = self._channels(sky)
        if pixels != tuple(each.unrotated for each in self.pixels):
            raise ValueError(
                f"Sky {index} of {self.name} differs from the first in its channels "
                "or nsides. All skies must have the same form."
            )
        return channels

    def shelf(self, index: int) -> Shelf | None:
        return (
            None if self._lazy is None or self.single else shelf_of(self._lazy, index)
        )

    def at_hand(self) -> Iterator[list[np.ndarray]]:
        """Yield the skies to check. A lazy set is dear, so its first speaks for all."""
        return (self[index] for index in range(len(self) if self._lazy is None else 1))


def shape_of(values: SkiesLike) -> tuple[int, ...]:
    """Return the shape of skies in any form, with the pixels of the finest channel."""
    if isinstance(values, Sky):
        values = values.maps
    if isinstance(values, list | tuple) and values and _depth(values) > 1:
        return (len(values), *max(map(shape_of, values)))
    if isinstance(values, np.ndarray) and hasattr(values, "wcs"):
        return (*values.shape[:-2], values.shape[-2] * values.shape[-1])
    return values.shape if isinstance(values, LazySkies) else np.shape(values)


def unmasked(value: Value) -> Value:
    """Put NaN in place of masked pixels, since joblib cannot hash a masked array."""
    if isinstance(value, np.ma.MaskedArray):
        return cast(
            Value, np.ma.filled(value.astype(np.result_type(value, "f4")), np.nan)
        )
    if type(value) in (list, tuple):
        return cast(Value, type(cast(list, value))(map(unmasked, cast(list, value))))
    if isinstance(value, dict):
        return cast(Value, {key: unmasked(entry) for key, entry in value.items()})
    return value
