"""One view of skies in any accepted form."""

from collections.abc import Iterator, Sequence, Sized
from typing import Any

import numpy as np

from .._instrument.instrument import Instrument
from .._limits import MAX_CHANNELS
from .._pixels import Harmonic, Pixelisation, Wedge, lost_wcs_hint
from .._pixels.carrying import carried
from .._pixels.labelled import label_of
from .labels import Label, Labels, check_coordinates
from .maps import Map, coordinates_of, for_caches, in_own_unit, take, unmasked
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


def _labels(sky: SkyLike) -> Labels:
    if isinstance(sky, Sky):
        return Labels(sky.coordinates, sky.labels)
    stated = list(map(coordinates_of, sky if isinstance(sky, list | tuple) else [sky]))
    if len(set(stated)) < 2:
        return Labels(stated[0] if stated else None)
    return Labels(
        None, tuple(Label(f"Channel {c}", None, s) for c, s in enumerate(stated))
    )


def each_map(
    sky: SkyLike, name: str, nest: bool, instrument: Instrument | None, power: int = 1
) -> Iterator[Map]:
    """Yield the channels of one sky, in the instrument's units."""
    is_nested = False if isinstance(sky, Sky) else None
    for channel, values in enumerate(sky):
        yield take(
            in_own_unit(values, instrument, channel, name, power), name, nest, is_nested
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
        if hasattr(X, "wcs"):
            X = unmasked(X)
        sky_depth = 2 if fields == "T" else 3
        # Three channels of I, Q and U must not pass for three skies.
        several = isinstance(X, LazySkies) or (
            isinstance(X, list | tuple) and any(isinstance(s, Sky) for s in X)
        )
        depths = [sky_depth] * (not several) + [sky_depth + 1] * (
            not isinstance(X, Sky)
        )
        if _depth(X) not in depths or not len(X):
            axes = "n_pix" if fields == "T" else f"{len(STOKES[fields])}, n_pix"
            found = getattr(X, "shape", f"{_depth(X)} axes")
            hint = lost_wcs_hint(getattr(X, "shape", None) or shape_of(X))
            raise ValueError(
                f"With fields={fields!r}, {name} must be one sky (n_channels, {axes}) "
                f"or several (n_skies, n_channels, {axes}), but has {found}. For "
                f"polarised maps, set fields.{hint}"
            )
        self.name, self._nest, self._power = name, nest, power
        self.instrument = instrument
        self.single = _depth(X) == sky_depth
        self._lazy = X if isinstance(X, LazySkies) else None
        self._source: Any = [X] if self.single else X
        self._stokes = STOKES[fields]
        first = self._source[0]
        if len(self._source) == 1:  # so that a lazy sky is made only once
            self._source = [first]
        self.labels = _labels(first)
        self.computed = any(getattr(label_of(m), "computed", False) for m in first)
        channels, self.pixels = self._channels(first)
        self._given = tuple(pixels.as_given for pixels in self.pixels)
        self._carrying: tuple[tuple[Pixelisation, ...], Wedge, int] | None = None
        self._carried: dict[int, list[np.ndarray]] = {}
        compact = all(v.dtype.kind == "f" and v.itemsize <= 4 for v in channels)
        self.dtype = np.dtype(np.float32 if compact else np.float64)

    def _channels(
        self, sky: SkyLike
    ) -> tuple[list[np.ndarray], tuple[Pixelisation, ...]]:
        if not isinstance(sky, Sized):
            raise ValueError(
                f"{self.name} holds {sky!r} where a sky's maps should be. Leave it out."
            )
        if not 0 < len(sky) <= MAX_CHANNELS:
            raise ValueError(
                f"{self.name} has {len(sky)} channels, and 1 to {MAX_CHANNELS} are "
                "allowed. Channels come before pixels: is it transposed?"
            )
        channels, pixels = [], []
        for found in each_map(sky, self.name, self._nest, self.instrument, self._power):
            flat = found.values[None] if found.values.ndim == 1 else found.values
            if flat.shape[:-1] != (len(self._stokes),):
                raise ValueError(
                    f"Each channel of {self.name} must hold {', '.join(self._stokes)} "
                    f"before the pixel axis, but has the shape {found.values.shape}. "
                    "Check the fields argument."
                )
            if isinstance(found.pixels, Harmonic):
                flat = found.pixels.synthesise(
                    flat.astype(complex), found.pixels.safe_lmax
                )
            channels.append(flat)
            pixels.append(found.pixels)
        return channels, tuple(pixels)

    def __getstate__(self) -> dict[str, object]:
        return for_caches(vars(self) | {"_carried": {}})

    def __len__(self) -> int:
        return len(self._source)

    def __getitem__(self, index: int) -> list[np.ndarray]:
        sky = self._source[index]
        labels = _labels(sky)
        check_coordinates(
            f"Sky {index} of {self.name}", labels.coordinates, self.labels.coordinates
        )
        channels, pixels = self._channels(sky)
        if tuple(each.as_given for each in pixels) != self._given:
            raise ValueError(
                f"Sky {index} of {self.name} differs from the first in its channels "
                "or nsides. All skies must have the same form."
            )
        if self._carrying is None:
            return channels
        if (held := self._carried.get(index)) is None:  # it is asked for several times
            sources, wedge, lmax = self._carrying
            held = [
                values if own == wedge else carried(values, own, wedge, lmax)
                for values, own in zip(channels, sources, strict=True)
            ]
            self._carried = {index: held}
        return held

    def name_of(self, index: int) -> str:
        return self.name if self.single else f"sky {index} of {self.name}"

    def carry_onto(self, wedge: Wedge, lmax: int) -> None:
        """From now on, give every channel in the pixels of one patch."""
        self._carrying = self.pixels, wedge, lmax
        self.pixels = (wedge,) * len(self.pixels)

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
