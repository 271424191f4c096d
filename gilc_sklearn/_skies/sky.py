"""A sky read from files, and sets of skies that are made on demand."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, Self, TypeAlias, TypeVar, overload

import numpy as np
from numpy.typing import DTypeLike

from .._pixels import Car, Healpix, recognise
from .._pixels.car import with_wcs
from .._pixels.labelled import MapLabel, labelled
from .labels import Label
from .shelf import Shelf

Recipe = TypeVar("Recipe")
Index: TypeAlias = int | slice | list[int] | np.ndarray | tuple


@dataclass(frozen=True, eq=False, repr=False)
class Sky:
    """One sky from files: RING or CAR, in the instrument's units, bad pixels as NaN.

    Every estimator takes it, and `numpy.asarray` does when the nsides agree.

    Attributes
    ----------
    maps : tuple of ndarray
        One for each channel.
    coordinates : {"G", "C", "E"} or None
        Galactic, celestial or ecliptic, if any file says.
    labels : tuple
        For each channel, the ``frequency`` in GHz, ``coordinates`` and ``file_unit``
        that its ``file`` states, each None if it does not, and the ``unit`` that the
        map is now in. They pass into the fitted pipeline and its outputs.
    """

    maps: tuple[np.ndarray, ...]
    coordinates: str | None = None
    labels: tuple[Label, ...] = ()

    @property
    def nsides(self) -> tuple[int, ...]:
        """The nside of each channel; for CAR, that of pixels as large."""
        return tuple(
            Healpix.like(recognise(values, False, "A map")).nside
            for values in self.maps
        )

    def __len__(self) -> int:
        return len(self.maps)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter(self.maps)

    def __getitem__(self, channels: Index) -> np.ndarray:
        if isinstance(channels, int | np.integer):
            return self.maps[channels]
        if (wcs := getattr(self.maps[0], "wcs", None)) is not None:
            return with_wcs(np.asarray(self)[channels], wcs)
        return labelled(np.asarray(self), MapLabel(False, self.coordinates))[channels]

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> np.ndarray:
        if len({values.shape for values in self.maps}) > 1:
            raise ValueError(
                f"The channels have different nsides, {self.nsides}, and do not form "
                "one array. Pass the Sky itself to the estimator, or use its .maps."
            )
        return np.array(self.maps, dtype=dtype)

    def __repr__(self) -> str:
        pixels = {recognise(values, False, "A map") for values in self.maps}
        nsides = sorted(each.nside for each in pixels if isinstance(each, Healpix))
        kinds = [f"nside {', '.join(map(str, nsides))}"] * bool(nsides)
        kinds += sorted(str(each) for each in pixels if isinstance(each, Car))
        return f"Sky({len(self)} channels, {', '.join(kinds)})"


class LazySkies(Generic[Recipe]):
    """A set of skies that holds only a recipe for each, and makes one on demand."""

    _recipes: tuple[Recipe, ...]
    _sky_shape: tuple[int, ...]

    def _load(self, recipe: Recipe) -> np.ndarray | Sky:
        raise NotImplementedError

    def _arguments(self) -> dict[str, object]:
        raise NotImplementedError

    def _shelf(self, recipe: Recipe) -> Shelf | None:
        return None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array that the set stands for."""
        return (len(self), *self._sky_shape)

    def __len__(self) -> int:
        return len(self._recipes)

    def __iter__(self) -> Iterator[np.ndarray | Sky]:
        return map(self._load, self._recipes)

    @overload
    def __getitem__(self, key: int) -> np.ndarray | Sky: ...

    @overload
    def __getitem__(self, key: slice | list[int] | np.ndarray) -> Self: ...

    def __getitem__(self, key: Index) -> np.ndarray | Sky | Self:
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

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> np.ndarray:
        return np.array([np.asarray(sky) for sky in self], dtype=dtype)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape})"


def arguments_of(skies: LazySkies[Recipe]) -> dict[str, object]:
    """Return what builds a lazy set again."""
    return skies._arguments()


def shelf_of(skies: LazySkies[Recipe], index: int) -> Shelf | None:
    """Return where a sky's a_ℓm are kept for as long as the set remembers that sky."""
    return skies._shelf(skies._recipes[index])


# One sky: (n_channels, n_pix), a Sky, or a sequence of maps that may differ in nside.
SkyLike: TypeAlias = np.ndarray | Sky | Sequence[np.ndarray]
# One sky or several.
SkiesLike: TypeAlias = SkyLike | LazySkies | Sequence[SkyLike]
