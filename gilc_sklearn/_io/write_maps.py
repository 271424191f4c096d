"""Maps to HEALPix FITS files that say what they hold."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from .._checks import check_choice
from .._estimators.base import WeightingStep
from .._estimators.pipeline import find_step
from .._instrument.emission import Emission
from .._instrument.instrument import Instrument
from .._skies import STOKES, Sky
from .._sphere.pixels import UNSEEN, nside_of
from .._version import __version__
from .atomic import StrPath, staged_file

_MAX_COLUMNS = 999  # a limit of the FITS standard


@dataclass(frozen=True)
class Column:
    name: str
    values: np.ndarray
    unit: str = ""
    frequency: float | None = None
    fwhm: float | None = None


def _summary(value: Any) -> Any:
    """Describe a setting briefly, in what JSON can hold."""
    if isinstance(value, np.ndarray):
        return value.tolist() if value.size <= 64 else f"array of shape {value.shape}"
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple | range):
        return (
            list(map(_summary, value)) if len(value) <= 64 else f"{len(value)} entries"
        )
    if is_dataclass(value) and not isinstance(value, Instrument | Emission | Sky):
        parts = {
            field.name: _summary(getattr(value, field.name)) for field in fields(value)
        }
        return {type(value).__name__: parts}
    return value if isinstance(value, str | int | float | None) else repr(value)


def settings_of(pipeline: Pipeline) -> dict[str, Any]:
    """Return the parameters that shape a pipeline's result."""
    return {
        f"{step_name}__{name}": _summary(value)
        for step_name, step in pipeline.steps
        for name, value in step.get_params(deep=False).items()
        if name not in ("n_jobs", "verbose")
    }


def _header_text(text: str) -> str:
    """Escape, as JSON does, what a FITS card cannot hold."""
    # astropy misreads a quote before a slash, and a final & as a continuation.
    escaped = json.dumps(text)[1:-1].replace("\x7f", "\\u007f")
    return re.sub(r"&$", r"\\u0026", escaped.replace("'", "\\u0027"))


def check_column_count(count: int) -> None:
    if count > _MAX_COLUMNS:
        raise ValueError(
            f"A FITS table holds at most {_MAX_COLUMNS} maps, not {count}. "
            "Write the channels in groups."
        )


def write_table(
    path: Path,
    columns: Sequence[Column],
    nest: bool,
    keywords: dict[str, Any],
    beams: np.ndarray | None = None,
) -> None:
    from astropy.io import fits  # slow to import, and most runs need no file

    check_column_count(len(columns))
    n_pix = columns[0].values.size
    width = 1024 if n_pix % 1024 == 0 else 1
    names = [re.sub(r"[^A-Za-z0-9]+", "_", column.name)[:60] for column in columns]
    if len({name.upper() for name in names}) < len(names):
        names = [f"{name}_{number}" for number, name in enumerate(names)]
    code = "E" if columns[0].values.dtype.itemsize <= 4 else "D"
    table = fits.BinTableHDU.from_columns(
        [
            fits.Column(n, f"{width}{code}", c.unit or None)
            for n, c in zip(names, columns, strict=True)
        ],
        nrows=n_pix // width,
        name="MAPS",
    )
    cards: dict[str, Any] = {
        "PIXTYPE": "HEALPIX",
        "ORDERING": "NESTED" if nest else "RING",
        "NSIDE": nside_of(n_pix),
        "FIRSTPIX": 0,
        "LASTPIX": n_pix - 1,
        "INDXSCHM": "IMPLICIT",
        "OBJECT": "FULLSKY",
        "BAD_DATA": UNSEEN,
        "POLCCONV": "COSMO",
        "CREATOR": f"gilc-sklearn {__version__}",
    }
    for number, column in enumerate(columns, start=1):
        target = table.data.field(number - 1)
        values = np.ma.filled(column.values.astype(target.dtype, copy=False), np.nan)
        target[:] = np.where(np.isfinite(values), values, UNSEEN).reshape(target.shape)
        cards[f"NAME{number}"] = _header_text(column.name)
        cards |= {f"FREQ{number}": column.frequency, f"FWHM{number}": column.fwhm}
    table.header.update({k: v for k, v in (cards | keywords).items() if v is not None})
    table.header.add_comment(
        "FREQn is in GHz and FWHMn in arcmin. Text is JSON-escaped."
    )
    hdus = fits.HDUList([fits.PrimaryHDU(), table])
    if beams is not None:
        windows = [
            fits.Column(f"B{n}", "D", array=b) for n, b in enumerate(beams, start=1)
        ]
        hdus.append(fits.BinTableHDU.from_columns(windows, name="BEAMS"))
    hdus.writeto(path)


def provenance(
    pipeline: Pipeline | None, coordinates: str | None, title: str | None = None
) -> dict[str, Any]:
    if coordinates is not None:
        check_choice("coordinates", coordinates, "GCE")
    keywords = {"COORDSYS": coordinates, "TITLE": title and _header_text(title)}
    if pipeline is not None:
        keywords["PARAMS"] = json.dumps(settings_of(pipeline)).replace("'", "\\u0027")
    return keywords


def _channel_labels(instrument: Instrument) -> list[dict[str, Any]]:
    parts = (
        instrument.names,
        instrument.units,
        instrument.frequencies,
        instrument.beams,
    )
    return [
        {
            "name": name,
            "unit": unit,
            "frequency": ghz,
            "fwhm": beam if np.ndim(beam) == 0 else None,
        }
        for name, unit, ghz, beam in zip(*parts, strict=True)
    ]


def _output_labels(pipeline: Pipeline) -> tuple[list[dict[str, Any]], np.ndarray]:
    """Return what names each output of a pipeline, and its effective b_ℓ."""
    last = find_step(pipeline, WeightingStep)
    frame = last._fitted().frame
    if hasattr(last, "preserve"):
        law = getattr(last.preserve, "name", last.preserve)
        name = law if isinstance(law, str) else "component"
        unit = {"cmb": "uK_CMB", "sz": "y", "mu": "mu", "component": ""}.get(
            name, "uK_RJ"
        )
        labels: list[dict[str, Any]] = [{"name": name, "unit": unit}]
        beams = frame.working_beam * (frame.windows[frame.bands] ** 2).sum(
            axis=0, keepdims=True
        )
    else:
        unnamed = [{"name": name} for name in frame.names]
        labels = (
            unnamed if frame.instrument is None else _channel_labels(frame.instrument)
        )
        beams = frame.working_beam * frame.to_output() * frame.coverage()
    if frame.output_fwhm is not None:
        labels = [label | {"fwhm": frame.output_fwhm} for label in labels]
    return labels, beams


def write_described(
    path: Path, maps: Any, origin: Any, keywords: dict[str, Any], nest: bool = False
) -> None:
    if isinstance(origin, Instrument):
        labels = _channel_labels(origin)
        longest = max(np.size(beam) for beam in origin.beams)
        beams = origin._beam_windows(longest - 1) if longest > 1 else None
    else:
        labels, beams = _output_labels(origin)
        last = find_step(origin, WeightingStep)
        nest = last._fitted().frame.nest
        maps = [maps] if hasattr(last, "preserve") else maps
    array = np.ma.array(maps) if isinstance(maps, list | tuple) else np.asanyarray(maps)
    stokes = {(len(s),): [f"_{name}" for name in s] for s in STOKES.values()} | {
        (): [""]
    }
    if array.ndim < 2 or len(array) != len(labels) or array.shape[1:-1] not in stokes:
        raise ValueError(
            f"The maps have the shape {array.shape}, but must be one sky of "
            f"{len(labels)} channels. Write several skies one at a time."
        )
    columns = [
        Column(**label | {"name": label["name"] + suffix, "values": values})
        for label, channel in zip(labels, array, strict=True)
        for suffix, values in zip(
            stokes[array.shape[1:-1]], np.ma.atleast_2d(channel), strict=True
        )
    ]
    write_table(path, columns, nest, keywords, beams)


def write_sky(
    path: StrPath,
    maps: Any,
    origin: Instrument | Pipeline,
    *,
    coordinates: str | None = None,
    nest: bool = False,
    overwrite: bool = False,
) -> None:
    """Write one sky as a HEALPix table with a column for each map, whole or not at all.

    Parameters
    ----------
    path : path
        Compressed if it ends in ``.gz``.
    maps : array-like or Sky
        Bad pixels are written as UNSEEN.
    origin : Instrument or fitted Pipeline
        What made the maps. It gives the header their names, units and beams, and a
        pipeline gives their ordering and its parameters too.
    coordinates : {"G", "C", "E"}, optional
        The default is that of a `Sky`. For an output, pass the input's.
    nest : bool, default=False
        Whether the maps of an `Instrument` are NESTED.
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
