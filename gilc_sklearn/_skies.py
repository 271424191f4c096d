"""The forms that skies arrive in, and one view of them all."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ._limits import MAX_CHANNELS
from ._sphere.pixels import nside_of

STOKES = {"T": "I", "TEB": "IQU", "EB": "QU"}

SPLIT_HINT = (
    "If this comes from a search or cross-validation: given a single sky, "
    "scikit-learn splits it along its channels. Pass several skies, as "
    "(n_skies, n_channels, n_pix), or sky[None]."
)


@dataclass(frozen=True, eq=False, repr=False)
class Sky:
    """One sky read from files: RING, in the instrument's units, bad pixels as NaN.

    Every estimator takes it, and `numpy.asarray` does when the nsides agree.

    Attributes
    ----------
    maps : tuple of ndarray
        One for each channel.
    coordinates : {"G", "C", "E"} or None
        Galactic, celestial or ecliptic, if any file says.
    """

    maps: tuple[np.ndarray, ...]
    coordinates: str | None = None

    @property
    def nsides(self) -> tuple[int, ...]:
        """The nside of each channel."""
        return tuple(nside_of(values.shape[-1]) for values in self.maps)

    def __len__(self) -> int:
        return len(self.maps)

    def __getitem__(self, channels: Any) -> np.ndarray:
        if isinstance(channels, int | np.integer):
            return self.maps[channels]
        return np.asarray(self)[channels]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if len(set(self.nsides)) > 1:
            raise ValueError(
                f"The channels have different nsides, {self.nsides}, and do not form "
                "one array. Pass the Sky itself to the estimator, or use its .maps."
            )
        return np.array(self.maps, dtype=dtype)

    def __repr__(self) -> str:
        nsides = ", ".join(map(str, sorted(set(self.nsides))))
        return f"Sky({len(self)} channels, nside {nsides})"


class LazySkies:
    """A set of skies that holds only a recipe for each, and makes one on demand."""

    _recipes: tuple[Any, ...]
    _sky_shape: tuple[int, ...]

    def _load(self, recipe: Any) -> Any:
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array that the set stands for."""
        return (len(self), *self._sky_shape)

    def __len__(self) -> int:
        return len(self._recipes)

    def __iter__(self) -> Iterator[Any]:
        return map(self._load, self._recipes)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple):
            if len(key) != 2 or key[1] is not Ellipsis:  # how scikit-learn indexes
                raise IndexError("Index a lazy set by sky alone: skies[0][channel].")
            key = key[0]
        chosen = np.arange(len(self))[key]
        if chosen.ndim == 0:
            return self._load(self._recipes[chosen])
        return self._subset(chosen)

    def _subset(self, chosen: np.ndarray) -> Self:
        subset = copy.copy(self)
        subset._recipes = tuple(self._recipes[index] for index in chosen)
        return subset

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array([np.asarray(sky) for sky in self], dtype=dtype)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape})"


def _depth(values: Any) -> int:
    """Count the axes of nested sequences without joining them into one array."""
    if isinstance(values, Sky):
        return 1 + values.maps[0].ndim
    if isinstance(values, list | tuple):
        return 1 + (_depth(values[0]) if values else 0)
    return len(getattr(values, "shape", ()))


def _channel(values: Any, name: str) -> np.ndarray:
    if hasattr(values, "unit"):
        raise ValueError(
            f"{name} carries an astropy unit, which would be ignored. Pass "
            f"{name}.value, in the instrument's units."
        )
    array = values if np.ma.isMaskedArray(values) else np.asarray(values)
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}.")
    return array if array.ndim > 1 else array[None]


class Skies:
    """Any accepted input, seen as skies of channels of (n_stokes, n_pix) maps."""

    def __init__(self, X: Any, fields: str, name: str = "X") -> None:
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
        self.name = name
        self.single = _depth(X) == sky_depth
        self.lazy = isinstance(X, LazySkies)
        self._source: Any = [X] if self.single else X
        self._stokes = STOKES[fields]
        first = self._source[0]
        if len(self._source) == 1:  # so that a lazy sky is made only once
            self._source = [first]
        self.from_files = isinstance(first, Sky)
        channels = self._channels(first)
        self.nsides = tuple(nside_of(values.shape[-1], name) for values in channels)
        compact = all(v.dtype.kind == "f" and v.itemsize <= 4 for v in channels)
        self.dtype = np.dtype(np.float32 if compact else np.float64)

    def _channels(self, sky: Any) -> list[np.ndarray]:
        if not 0 < len(sky) <= MAX_CHANNELS:
            raise ValueError(
                f"{self.name} has {len(sky)} channels, and 1 to {MAX_CHANNELS} are "
                "allowed. Channels come before pixels: is it transposed?"
            )
        channels = [_channel(sky[index], self.name) for index in range(len(sky))]
        for values in channels:
            if values.shape[:-1] != (len(self._stokes),):
                raise ValueError(
                    f"Each channel of {self.name} must hold {', '.join(self._stokes)} "
                    f"before the pixel axis, but has the shape {values.shape}. "
                    "Check the fields argument."
                )
        return channels

    def __len__(self) -> int:
        return len(self._source)

    def __getitem__(self, index: int) -> list[np.ndarray]:
        channels = self._channels(self._source[index])
        if tuple(nside_of(v.shape[-1], self.name) for v in channels) != self.nsides:
            raise ValueError(
                f"Sky {index} of {self.name} differs from the first in its channels "
                "or nsides. All skies must have the same form."
            )
        return channels


def shape_of(values: Any) -> tuple[int, ...]:
    """Return the shape of skies in any form, with the pixels of the finest channel."""
    if isinstance(values, Sky):
        values = values.maps
    if isinstance(values, list | tuple) and values and _depth(values) > 1:
        return (len(values), *max(map(shape_of, values)))
    return values.shape if isinstance(values, LazySkies) else np.shape(values)
