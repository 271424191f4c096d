"""Parameters in the saved format: plain values, and public objects by their arguments.

The table below is part of the format. A class may change freely, so long as it still
takes the arguments that are listed for it.
"""

import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .. import noise
from .._files.sky_files import SkyFiles, unchecked_sky_files
from .._instrument.emission import Emission
from .._instrument.filters import ModeCut
from .._instrument.instrument import Instrument
from .._pixels.car import with_wcs
from .._pixels.labelled import MapLabel, label_of, labelled
from .._skies import Label, LazySkies, Sky
from .._skies.sky import arguments_of
from ..datasets import SimulatedSkies

# What JSON holds, with NumPy arrays among its leaves.
Json: TypeAlias = Any

_OBJECTS: dict[str, tuple[type, str]] = {
    "Instrument": (
        Instrument,
        "frequencies beams depths units names bandpasses pol_depths "
        "calibration_errors rj_convention transfers ell_ranges mode_cuts",
    ),
    "ModeCut": (ModeCut, "lx ly m"),
    "Emission": (Emission, "name beta temperature pivot residual"),
    "Label": (Label, "file frequency coordinates file_unit unit"),
    "Sky": (Sky, "maps coordinates labels"),
    "SimulatedSkies": (
        SimulatedSkies,
        "instrument nside seeds components lmax fields galaxy_state dtype noise",
    ),
    "SkyFiles": (SkyFiles, "paths sky_shape options"),
    "White": (noise.White, "depths hits smoothed"),
    "Variance": (noise.Variance, "maps"),
    "Spectra": (noise.Spectra, "cl apply_beams lmin hits"),
    "Atmosphere": (
        noise.Atmosphere,
        "knees slopes depths pol_knees pol_slopes correlation hits filtered",
    ),
    "Simulations": (noise.Simulations, "skies"),
    "HalfDifference": (noise.HalfDifference, "first second"),
}
_NAMES = {kind: name for name, (kind, _) in _OBJECTS.items()}


def unsavable(value: object) -> TypeError:
    return TypeError(
        f"A {type(value).__name__} cannot be saved. A saved pipeline holds only this "
        "package's own classes, numbers, text and arrays."
    )


def encode(value: object) -> Json:
    if isinstance(value, np.generic | os.PathLike):
        value = value.item() if isinstance(value, np.generic) else os.fspath(value)
    if isinstance(value, str | int | float | None):
        return value
    if (unit := getattr(value, "unit", None)) is not None and isinstance(
        value, np.ndarray
    ):
        return {"quantity": [np.asarray(value), str(unit)]}
    if (
        isinstance(value, np.ndarray)
        and (wcs := getattr(value, "wcs", None)) is not None
    ):
        return {"car": [np.asarray(value), wcs.to_header_string()]}
    if label := label_of(value):
        return {"healpix": [np.asarray(value), label.nest, label.coordinates]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufcU":
        return value
    if isinstance(value, list | range):
        return list(map(encode, value))
    if isinstance(value, tuple):
        return {"tuple": encode(list(value))}
    if isinstance(value, dict):
        return {"dict": [encode(list(pair)) for pair in value.items()]}
    if type(value) not in _NAMES:
        raise unsavable(value)
    name = _NAMES[type(value)]
    given = arguments_of(value) if isinstance(value, LazySkies) else vars(value)
    keys = [key for key in _OBJECTS[name][1].split() if key in given]
    arguments = {key: encode(given[key]) for key in keys}
    return {"new": name, "arguments": arguments}


def _car_map(parts: list[Json]) -> np.ndarray:
    from astropy.io import fits
    from astropy.wcs import WCS

    return with_wcs(parts[0], WCS(fits.Header.fromstring(parts[1]), fix=False))


def _quantity(parts: list[Json]) -> np.ndarray:
    from astropy import units  # slow to import, and seldom needed

    return units.Quantity(parts[0], units.Unit(parts[1], parse_strict="silent"))


_TAGS: dict[str, Callable[[Json], object]] = {
    "tuple": tuple,
    "dict": dict,
    "quantity": _quantity,
    "car": _car_map,
    "healpix": lambda parts: labelled(parts[0], MapLabel(*parts[1:3])),
}


class Decoder:
    def __init__(self) -> None:
        # Records upgraded from format 1 can be shared, and are then built only once.
        self._built: dict[int, object] = {}

    def __call__(self, value: Json) -> Json:
        if isinstance(value, list):
            return list(map(self, value))
        if not isinstance(value, dict):
            return value
        if "new" not in value:
            ((tag, content),) = value.items()
            return _TAGS[tag](self(content))
        if id(value) not in self._built:
            kind = _OBJECTS[value["new"]][0]
            build: Callable[..., object] = kind
            if kind is SkyFiles:
                build = unchecked_sky_files  # its files need not exist any more
            self._built[id(value)] = build(**self.each(value["arguments"]))
        return self._built[id(value)]

    def each(self, values: dict[str, Json]) -> dict[str, Json]:
        return {name: self(value) for name, value in values.items()}
