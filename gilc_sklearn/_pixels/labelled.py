"""HEALPix arrays that remember their ordering, coordinates and units.

A label that has gone stale would misplace a map, while a lost one leaves the matter to
the pipeline's arguments. So only operations that leave every pixel in place keep it.
"""
# ruff: noqa: ANN401

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import warn

_PIXEL_BY_PIXEL = {np.where, np.stack, np.vstack, np.nan_to_num, np.copy, np.squeeze}


@dataclass(frozen=True, eq=False)
class MapLabel:
    nest: bool
    coordinates: str | None = None
    units: np.ndarray | None = None  # of each map, with a last axis of length 1
    computed: bool = False  # by a pipeline, so no wrong header is to blame


def labelled(values: np.ndarray, label: MapLabel | None) -> np.ndarray:
    if label is None or not np.ndim(values):
        return np.asarray(values)[()]
    view = np.asarray(values).view(LabelledMap)
    view.label = label
    return view


def label_of(values: object) -> MapLabel | None:
    # A masked array copies its source's attributes, and would never drop them.
    return values.label if isinstance(values, LabelledMap) else None


def _agreed(arrays: Iterable[object]) -> MapLabel | None:
    """Return the label of a pixel-by-pixel result, whose unit is anyone's guess."""
    labels = list(filter(None, map(label_of, arrays)))
    systems = {label.coordinates for label in labels} - {None}
    if len({label.nest for label in labels}) > 1:
        warn(
            "A RING map is combined with a NESTED one, pixel by pixel, which scrambles "
            "the sky. Pass one of them through healpy.reorder first."
        )
        return None
    if not labels or len(systems) > 1:
        return None
    return replace(labels[0], coordinates=next(iter(systems), None), units=None)


def _spares_pixels(key: object, ndim: int) -> bool:
    """Say whether an index leaves the last axis whole and last."""
    *first, last = (key if isinstance(key, tuple) else (key,)) or (...,)
    if last is ... or (isinstance(last, slice) and last == slice(None)):
        return True
    parts = [np.asarray(part) for part in (*first, last) if part is not None]
    used = sum(part.ndim if part.dtype == bool else 1 for part in parts)
    return used < ndim and not any(part is ... for part in first)


class LabelledMap(np.ndarray):
    """Any view or result starts with no label, and gets one only from a method here."""

    label: MapLabel | None = None
    nest = property(lambda self: self.label and self.label.nest)
    coordinates = property(lambda self: self.label and self.label.coordinates)

    def __getitem__(self, key: Any) -> Any:
        label = self.label if _spares_pixels(key, self.ndim) else None
        if label and label.units is not None:
            label = replace(label, units=label.units[key])
        part = np.asarray(self)[key]
        return labelled(part, label) if label else part

    def __setitem__(self, key: Any, value: Any) -> None:
        np.asarray(self)[key] = value
        if np.size(value) >= self.shape[-1]:  # whole maps, perhaps reordered
            same = self.nest == getattr(label_of(value), "nest", None)
            self.label = _agreed([self, value]) if same else None

    def __array_wrap__(  # type: ignore[override]
        self, array: np.ndarray, context: tuple | None = None, scalar: bool = False
    ) -> np.ndarray:
        label = _agreed(context[1] if context else [self] * (array.ndim < self.ndim))
        if array is self:
            self.label = label
            return self
        return labelled(array, label if array.shape[-1:] == self.shape[-1:] else None)

    def __array_function__(
        self,
        function: Callable,
        types: Iterable[type],
        args: Any,
        kwargs: Any,
    ) -> object:
        result = super().__array_function__(function, types, args, kwargs)
        if function not in _PIXEL_BY_PIXEL or type(result) not in (
            np.ndarray,
            LabelledMap,
        ):
            return result
        label = _agreed(args[0] if isinstance(args[0], list | tuple) else args)
        return labelled(result, label if result.shape[-1:] == self.shape[-1:] else None)

    def astype(self, *args: Any, **kwargs: Any) -> Any:
        return labelled(np.asarray(self).astype(*args, **kwargs), self.label)

    def copy(self, order: Any = "C") -> Any:
        return self.astype(self.dtype, order=order)

    def __copy__(self, memo: object = None) -> Any:
        return self.copy("K")

    __deepcopy__ = __copy__

    def __reduce__(self) -> tuple[object, ...]:
        return labelled, (np.asarray(self), self.label)

    def __repr__(self) -> str:
        return repr(np.asarray(self))
