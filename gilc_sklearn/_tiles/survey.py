"""A survey's channels, from which one tile at a time is read."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._estimators.needlet_transform import NeedletTransform
from .._files.read_maps import Source, load_sky, plan_sky
from .._pixels import Car, Harmonic, Healpix
from .._pixels.labelled import label_of
from .._skies import Label, Sky
from .._skies.maps import coordinates_of, take
from .layout import covering
from .settings import car_of, cropping


@dataclass(frozen=True, eq=False)
class Survey:
    channels: Sequence[Source | np.ndarray]
    stated: str | None = None  # the coordinates of them all, if they were settled
    labels: tuple[Label, ...] = ()
    nest: bool = False  # of plain HEALPix arrays

    @classmethod
    def of(cls, X: Any, needlets: NeedletTransform) -> Self:  # noqa: ANN401
        if isinstance(X, cls):
            return X
        if isinstance(X, Sky):
            return cls(X.maps, X.coordinates, X.labels)
        if isinstance(X, str | os.PathLike) or isinstance(X[0], str | os.PathLike):
            if needlets.instrument is None:
                raise ValueError("To read files, the pipeline needs an Instrument.")
            each = "each" if needlets.rotate_to else None
            plan = plan_sky(
                X, needlets.instrument, fields=needlets.fields, coordinates=each
            )
            return cls.planned(*plan)
        if hasattr(X[0], "wcs") and X[0].ndim > 2 + (needlets.fields != "T"):
            raise ValueError("Tiles take one sky. Separate several one at a time.")
        return cls(list(X), nest=bool(needlets.nest))

    @classmethod
    def planned(cls, sources: list[Source], coordinates: str | None) -> Self:
        return cls(sources, coordinates, tuple(source.label for source in sources))

    def coordinates(self, channel: int) -> str | None:
        given = self.channels[channel]
        if isinstance(given, Source):
            return self.stated or given.label.coordinates
        return coordinates_of(given)

    def pixels(self, channel: int) -> Car | None:
        """Return a channel's pixels, if they are CAR."""
        given = self.channels[channel]
        if not isinstance(given, Source):
            return car_of(given, self.coordinates(channel))
        is_car = isinstance(given.pixels, Car) and not isinstance(
            given.pixels, Harmonic
        )
        return given.pixels.as_given if is_car else None  # type: ignore[return-value]

    @cached_property
    def _whole(self) -> dict[int, np.ndarray]:
        return {}

    def whole(self, channel: int) -> np.ndarray:
        given = self.channels[channel]
        if channel not in self._whole:
            if isinstance(given, Source):
                given = load_sky([given], self.stated)[0]
            elif self.nest and not label_of(given):
                pixels = take(given, "X", True).pixels
                if isinstance(pixels, Healpix):  # a Sky takes plain arrays for RING
                    given = np.asanyarray(given)[
                        ..., pixels.to_rings(np.arange(pixels.n_pix))
                    ]
            self._whole[channel] = given
        return self._whole[channel]

    def part(self, channel: int, tile: Car) -> np.ndarray:
        given, system = self.channels[channel], self.coordinates(channel)
        pixels = self.pixels(channel)
        assert pixels is not None
        if not isinstance(given, Source):
            return cropping(tile, system)(given, pixels, "X")
        if (box := covering(pixels, tile)) is None:
            blank = np.full((len(given.columns), tile.n_given), np.nan, np.float32)
            return tile.shaped(np.squeeze(blank), system)
        return load_sky([replace(given, pixels=pixels.part(*box), part=box)], system)[0]

    def sky(self, maps: dict[int, np.ndarray]) -> Sky:
        """Return these maps of some channels, with all of each of the others."""
        every = range(len(self.channels))
        found = tuple(maps[c] if c in maps else self.whole(c) for c in every)
        return Sky(
            found,
            self.stated,
            self.labels
            or tuple(Label(f"Channel {c}", None, self.coordinates(c)) for c in every),
        )
