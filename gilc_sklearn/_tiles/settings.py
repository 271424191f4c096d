"""A pipeline's own maps, such as masks and noise, for one tile or for large scales."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from .._estimators.pipeline import restore_choices
from .._pixels import Car
from .._skies import LazySkies, Sky
from .._skies.maps import coordinates_of, is_several, take, unmasked
from ..noise._models import NoiseModel, PartOfHits
from .layout import coarser, covering, inside, largest_factor

# It gets a CAR map, its pixels, and the name of the argument that holds it.
Change = Callable[[np.ndarray, Car, str], np.ndarray]


def car_of(values: object, coordinates: str | None) -> Car | None:
    """Return a map's pixels if they are CAR in these coordinates."""
    if (wcs := getattr(values, "wcs", None)) is None or coordinates_of(
        values
    ) != coordinates:
        return None
    return Car.of(np.asarray(values).shape, wcs, "A map")


def _mean_hits(hits: Any) -> float | None:  # noqa: ANN401
    if not hasattr(hits, "wcs"):
        return None
    pixels, values = take(hits, "hits").pixels, np.asarray(hits)
    assert isinstance(pixels, Car)
    areas = pixels.row_areas()
    return float(
        values.sum(where=values > 0, dtype=float) / ((values > 0).sum(1) @ areas)
    )


class Settings:
    """Holds a pipeline, and gives copies of it with each of its CAR maps changed."""

    def __init__(
        self, pipeline: Pipeline, n_channels: int, coordinates: str | None
    ) -> None:
        self._n_channels, self._coordinates = n_channels, coordinates
        self._given = {
            key: value for key, value in pipeline.get_params().items() if "__" in key
        }
        self._means: dict[int, list[float | None]] = {}
        self._pipeline = pipeline

    def changed(self, value: Any, change: Change, name: str) -> Any:  # noqa: ANN401
        def each(entry: object) -> Any:  # noqa: ANN401
            return self.changed(entry, change, name)

        if (pixels := car_of(value, self._coordinates)) is not None:
            return change(unmasked(value), pixels, name)
        if isinstance(value, LazySkies):
            raise ValueError(
                "Tiles cannot cut a lazy set of noise simulations. Give them "
                "as maps, or describe the noise in another way."
            )
        if isinstance(value, Sky):
            return replace(value, maps=tuple(map(each, value.maps)))
        if isinstance(value, NoiseModel):
            return self._model(value, change)
        if isinstance(value, Mapping):
            return {key: each(entry) for key, entry in value.items()}
        return type(value)(map(each, value)) if type(value) in (list, tuple) else value

    def _model(self, model: Any, change: Change) -> NoiseModel:  # noqa: ANN401
        new = {
            f.name: self.changed(getattr(model, f.name), change, f.name)
            for f in fields(model)
        }
        if (hits := getattr(model, "hits", None)) is not None:
            if id(hits) not in self._means:
                several = is_several(hits) or isinstance(hits, Sky)
                means = list(map(_mean_hits, hits if several else [hits]))
                self._means[id(hits)] = means if several else means * self._n_channels
            new["hits"] = PartOfHits(new["hits"], self._means[id(hits)])
        return replace(model, **new)

    def pipeline(self, change: Change, **needlets: object) -> Pipeline:
        first = self._pipeline.steps[0][0]
        new = {
            key: self.changed(value, change, key.split("__")[1])
            for key, value in self._given.items()
            if isinstance(value, np.ndarray | list | tuple | Mapping | NoiseModel)
        }
        new |= {f"{first}__{name}": value for name, value in needlets.items()}
        # Each step is rebuilt, since a clone would copy the whole survey's maps.
        steps = []
        for name, step in self._pipeline.steps:
            own = {
                k.split("__")[1]: v for k, v in new.items() if k.split("__")[0] == name
            }
            steps.append(
                (
                    name,
                    type(step)(
                        **step.get_params(deep=False) | own | {"verbose": False}
                    ),
                )
            )
        pipeline = type(self._pipeline)(steps)
        pipeline.adaptive = getattr(self._pipeline, "adaptive", False)
        return restore_choices(pipeline, self._given, ())


def cropping(tile: Car, coordinates: str | None) -> Change:
    def crop(values: np.ndarray, pixels: Car, name: str) -> np.ndarray:
        if (box := covering(pixels, tile)) is None:  # nothing of it is observed here
            return tile.shaped(
                np.full((*values.shape[:-2], tile.n_given), np.nan, np.float32),
                coordinates,
            )
        part = np.asarray(values)[inside(values, box)]
        return pixels.part(*box).shaped(part.reshape(*part.shape[:-2], -1), coordinates)

    return crop


def averaging(survey: Car, factor: int, coordinates: str | None) -> Change:
    """Return what takes each kind of map to pixels `factor` times the survey's."""

    def average(values: np.ndarray, pixels: Car, name: str) -> np.ndarray:
        own = (
            factor
            if pixels.n_phi == survey.n_phi
            else largest_factor(pixels, survey.usual_lmax / factor)
        )
        coarse, plain = coarser(pixels, own, coordinates), np.asarray(values)
        good = np.isfinite(plain) & (plain > 0 if name in ("hits", "maps") else True)
        sums, counts = np.where(good, plain, 0), good
        for axis in (-2, -1):
            starts = range(0, plain.shape[axis], own)
            sums, counts = (
                np.add.reduceat(m, starts, axis, float) for m in (sums, counts)
            )
        means = np.divide(
            sums, counts, out=np.full_like(sums, np.nan), where=counts > 0
        )
        if name == "regions":
            means = plain[..., ::own, ::own]
        # Hits add up, and the variance of a mean falls, with the number of pixels.
        means = means * float(own) ** {"hits": 2, "maps": -2}.get(name, 0)
        return coarse.shaped(means.reshape(*means.shape[:-2], -1), coordinates)

    return average
