"""Maps written with a record of the instrument or the pipeline that made them."""

import json
from collections.abc import Mapping
from dataclasses import asdict, fields, is_dataclass, replace
from pathlib import Path

import numpy as np
from sklearn.pipeline import Pipeline

from .._checks import check_choice
from .._estimators.base import (
    Step,
    WeightingStep,
    fitted_parameters,
    preserved_name,
    state_of,
)
from .._estimators.pipeline import find_step
from .._files.atomic import staged_file
from .._files.write_maps import Heading, channel_headings, header_text, write_channels
from .._instrument.emission import Emission
from .._instrument.instrument import Instrument, beam_windows
from .._skies import Sky, SkyLike
from .._skies.view import each_map
from .._typing import StrPath

_COMPONENT_UNITS = {"cmb": "uK_CMB", "sz": "y", "mu": "mu", "component": ""}


def _summary(value: object) -> object:
    """Describe a setting briefly, in what JSON can hold."""
    if hasattr(value, "unit") and np.size(np.asarray(value)) <= 64:
        return str(value)
    if isinstance(value, np.ndarray):
        return value.tolist() if value.size <= 64 else f"array of shape {value.shape}"
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple | range):
        return (
            list(map(_summary, value)) if len(value) <= 64 else f"{len(value)} entries"
        )
    if isinstance(value, Mapping):
        return {key: _summary(entry) for key, entry in value.items()}
    if isinstance(value, Instrument):  # the text in files is fixed, unlike a repr
        low, high = value.frequencies.min(), value.frequencies.max()
        units = ", ".join(dict.fromkeys(value.units))
        return f"Instrument({len(value)} channels, {low:g} to {high:g} GHz, {units})"
    if is_dataclass(value) and not isinstance(value, Emission | Sky):
        parts = {
            field.name: _summary(getattr(value, field.name)) for field in fields(value)
        }
        return {type(value).__name__: parts}
    return value if isinstance(value, str | int | float | None) else repr(value)


def settings_of(pipeline: Pipeline) -> dict[str, object]:
    """Return the parameters that shape a pipeline's result."""
    return {
        f"{step_name}__{name}": _summary(value)
        for step_name, step in pipeline.steps
        if isinstance(step, Step)
        for name, value in fitted_parameters(step).items()
        if name not in ("n_jobs", "verbose")
    }


def _card(value: object) -> str:
    return json.dumps(value).replace("'", "\\u0027")


def provenance(
    pipeline: Pipeline | None, coordinates: str | None, title: str | None = None
) -> dict[str, object]:
    """Return header cards. The coordinates default to those that were fitted on."""
    keywords: dict[str, object] = {}
    if pipeline is not None:
        labels = state_of(find_step(pipeline, WeightingStep)).frame.labels
        coordinates = coordinates or labels.coordinates
        keywords["PARAMS"] = _card(settings_of(pipeline))
        if labels.channels:
            keywords["FITTEDON"] = _card(list(map(asdict, labels.channels)))
    if coordinates is not None:
        check_choice("coordinates", coordinates, "GCEB")
    return {
        "COORDSYS": "FK4" if coordinates == "B" else coordinates,
        "TITLE": title and header_text(title),
        **keywords,
    }


def output_headings(last: WeightingStep) -> list[Heading]:
    frame = state_of(last).frame
    if state_of(last).one_map:
        name = preserved_name(last)
        headings = [Heading(name, _COMPONENT_UNITS.get(name, "uK_RJ"))]
    elif frame.instrument is None:
        headings = list(map(Heading, frame.names))
    else:
        headings = channel_headings(frame.instrument)
    fwhm = frame.beams.output_fwhm
    return headings if fwhm is None else [replace(each, fwhm=fwhm) for each in headings]


def write_described(
    path: Path,
    maps: SkyLike,
    origin: Instrument | Pipeline,
    keywords: Mapping[str, object],
    nest: bool = False,
    beam: np.ndarray | None = None,
) -> None:
    if isinstance(origin, Instrument):
        instrument: Instrument | None = origin
        headings, longest = channel_headings(origin), max(map(np.size, origin.beams))
        beams = {"B": beam_windows(origin, longest - 1)} if longest > 1 else {}
    else:
        last = find_step(origin, WeightingStep)
        weights, headings = state_of(last), output_headings(last)
        instrument, nest = weights.frame.instrument, weights.frame.layout.nest
        beams = dict(
            zip(
                ("B", "POL"),
                (weights.beam() if beam is None else beam)[::2],
                strict=False,
            )
        )
        if weights.one_map:
            maps, instrument = [np.asanyarray(maps)], None
    columns = {f"{key}{n}": b for key in beams for n, b in enumerate(beams[key], 1)}
    channels = each_map(maps, "maps", nest, instrument)
    write_channels(path, headings, maps, channels, keywords, columns)


def write_sky(
    path: StrPath,
    maps: SkyLike,
    origin: Instrument | Pipeline,
    *,
    coordinates: str | None = None,
    nest: bool = False,
    overwrite: bool = False,
) -> None:
    """Write one sky, whole or not at all, as a HEALPix table or as a CAR image.

    Parameters
    ----------
    path : path
        Compressed if it ends in ``.gz``.
    maps : array-like or Sky
        Bad pixels are written as UNSEEN.
    origin : Instrument or fitted Pipeline
        What made the maps. It gives the header their names, units and beams, and a
        pipeline gives their ordering and its parameters too.
    coordinates : {"G", "C", "E", "B"}, optional
        The default is what the maps state, or else the pipeline's.
    nest : bool, default=False
        Whether the file of an `Instrument` is NESTED, as plain arrays then must be.
    overwrite : bool, default=False

    Examples
    --------
    >>> import tempfile
    >>> from gilc_sklearn import Instrument, read_sky, write_sky
    >>> from gilc_sklearn.datasets import make_sky
    >>> wmap = Instrument.preset("wmap")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_sky(f"{folder}/sky.fits", make_sky(wmap, nside=8).total, wmap)
    ...     read_sky(f"{folder}/sky.fits", wmap)
    Sky(5 channels, nside 8)
    """
    if not isinstance(origin, Instrument | Pipeline):
        raise TypeError(
            "origin must be the Instrument or the fitted Pipeline behind the maps."
        )
    keywords = provenance(
        origin if isinstance(origin, Pipeline) else None,
        coordinates or getattr(maps, "coordinates", None),
    )
    with staged_file(path, overwrite) as staged:
        write_described(staged, maps, origin, keywords, nest)
