"""The files that a run writes beside its maps."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from sklearn.pipeline import Pipeline

from .._estimators.base import preserved_name, state_of
from .._estimators.pipeline import frame_of
from .._files.write_maps import Heading, header_text, write_channels, write_table
from .._instrument.instrument import check_instrument
from .._skies import Sky
from .._skies.view import each_map
from .._sphere import harmonics
from .._version import __version__
from ..model_selection import ErrorMaps
from ..results import (
    confidence_mask,
    local_resolution,
    output_alms,
    output_beam,
    power_spectra,
    transfer_function,
)
from ..results._spectra import bin_members
from .outputs import output_headings, write_described

Cards = Mapping[str, object]
_CONTENTS = {
    "SPECTRA": "D_l = l(l+1)C_l/2pi, free of the beam and the mask",
    "BEAMS": "b_l of the output, from l = 0",
    "TRANSFER": "The share of B power that survives the cut",
}
_TRANSFER_BIN = 8
_RANK_NSIDE = 256  # ranks change only from cell to cell


def _rank_nside(pipeline: Pipeline) -> int:
    return min(pipeline["needlets"].nside_, _RANK_NSIDE)


def _headings(pipeline: Pipeline) -> list[Heading]:
    frame = frame_of(pipeline)
    units = check_instrument(frame.instrument).units
    return [
        Heading(f"{name}_{field}", unit)
        for name, unit in zip(frame.names, units, strict=True)
        for field in frame.fields
    ]


def write_ranks(path: Path, pipeline: Pipeline, cards: Cards) -> None:
    frame, ranks = frame_of(pipeline), pipeline["rank"].rank_maps(_rank_nside(pipeline))
    headings = [
        Heading(f"{field} {frame.bands.describe(band)}".replace("ℓ = ", "ell "))
        for field in frame.fields
        for band in range(len(frame.bands))
    ]
    write_table(path, headings, ranks.reshape(len(headings), -1), False, cards)


def write_errors(
    path: Path, errors: ErrorMaps, pipeline: Pipeline, cards: Cards
) -> None:
    """Write the rms as the maps are written, and its other maps as images."""
    from astropy.io import fits  # slow to import, and most runs need no file

    write_described(path, errors.rms, pipeline, cards)
    images = {}
    if len(errors.covariances) > 1:  # QU is first, where programs may look for it
        for pair in sorted(errors.covariances, key=lambda pair: pair != "QU"):
            images[f"{pair}_COV"] = errors.covariances[pair]
    images |= {name.upper(): rms for name, rms in errors.parts.items()}
    for name, values in images.items():
        wcs = getattr(values, "wcs", None)
        header = fits.Header() if wcs is None else wcs.to_header()
        header["EXTNAME"] = name
        if len(units := {h.unit for h in output_headings(pipeline[-1])}) == 1:
            unit = units.pop()
            header["BUNIT"] = f"({unit})^2" if unit and "COV" in name else unit
        fits.append(path, np.asarray(values), header)


def write_confidence(path: Path, pipeline: Pipeline, cards: Cards) -> None:
    frame, masks = frame_of(pipeline), confidence_mask(pipeline)
    names, each = frame.names, masks
    if state_of(pipeline[-1]).one_map:
        names, each = (preserved_name(pipeline[-1]),), masks[None]
    channels = each_map(each, "The mask", frame.layout.nest, None)
    write_channels(path, list(map(Heading, names)), each, channels, cards, {})


def _resolution(path: Path, pipeline: Pipeline, sky: Sky, cards: Cards) -> None:
    headings = [replace(heading, unit="arcmin") for heading in _headings(pipeline)]
    widths = local_resolution(pipeline, _rank_nside(pipeline)).astype(np.float32)
    write_table(path, headings, list(widths.reshape(len(headings), -1)), False, cards)


def _write_tables(
    path: Path,
    pipeline: Pipeline,
    tables: dict[str, dict[str, np.ndarray]],
    cards: Cards,
    **widths: int,
) -> None:
    """Write tables with their bins, and the channel and unit of columns such as T1."""
    from astropy.io import fits  # slow to import, and most runs need no file

    described = _columns(pipeline, np.array(_headings(pipeline)))
    stated = {k: v for k, v in cards.items() if v is not None}
    hdus = [
        fits.PrimaryHDU(
            header=fits.Header(stated | {"CREATOR": f"gilc-sklearn {__version__}"})
        )
    ]
    for name, columns in tables.items():
        table = fits.BinTableHDU.from_columns(
            [
                fits.Column(key, "K" if v.dtype.kind == "i" else "D", array=v)
                for key, v in columns.items()
            ],
            name=name,
        )
        table.header["CONTENT"] = _CONTENTS.get(
            name, "a_lm, with INDEX = l^2 + l + m + 1"
        )
        for number, key in enumerate(columns, start=1):
            if (
                own := name if key in ("REAL", "IMAG") else key.replace("BB", "B")
            ) in described and name != "TRANSFER":
                (heading,) = described[own]
                table.header[f"NAME{number}"] = header_text(heading.name)
                if name != "BEAMS":
                    table.columns[key].unit = (
                        f"({heading.unit})^2" if name == "SPECTRA" else heading.unit
                    )
        if name in widths:
            table.header["EDGES"] = _edges(widths[name], frame_of(pipeline).lmax)
        hdus.append(table)
    fits.HDUList(hdus).writeto(path)


def _columns(pipeline: Pipeline, values: np.ndarray) -> dict[str, np.ndarray]:
    frame = frame_of(pipeline)
    names = [f"{f}{n}" for n in range(1, frame.n_channels + 1) for f in frame.fields]
    return dict(zip(names, values.reshape(len(names), -1), strict=True))


def _alms(path: Path, pipeline: Pipeline, sky: Sky, cards: Cards) -> None:
    lmax = frame_of(pipeline).lmax
    ell = harmonics.degrees(lmax).astype(np.int64)
    index = ell**2 + ell + harmonics.orders(lmax) + 1
    tables = {
        name: {"INDEX": index, "REAL": alm.real, "IMAG": alm.imag}
        for name, alm in _columns(pipeline, output_alms(pipeline, sky)).items()
    }
    _write_tables(path, pipeline, tables, cards)


def _edges(width: int, lmax: int) -> str:
    """Return the first ℓ of each bin and the one after the last, as JSON."""
    return json.dumps([*bin_members(width, lmax).argmax(axis=1).tolist(), lmax + 1])


def _spectra(path: Path, pipeline: Pipeline, sky: Sky, cards: Cards) -> None:
    frame = frame_of(pipeline)
    width = max(16, int(2 / frame.mask.least_fraction), frame.lmax // 200)
    ell, spectra = power_spectra(pipeline, pipeline.transform(sky), bins=width)
    tables = {
        "SPECTRA": {
            "ELL": ell,
            # A column named B1 is a beam in every file.
            **{
                re.sub("^B", "BB", k): v for k, v in _columns(pipeline, spectra).items()
            },
        },
        "BEAMS": _columns(pipeline, output_beam(pipeline)),
    }
    if frame.fields != "T" and frame.mask.is_cut:
        ell, kept = transfer_function(pipeline, bins=_TRANSFER_BIN, random_state=0)
        tables["TRANSFER"] = {
            "ELL": ell,
            "B": kept,
        }
    _write_tables(path, pipeline, tables, cards, SPECTRA=width, TRANSFER=_TRANSFER_BIN)


PRODUCTS = {"resolution": _resolution, "alms": _alms, "spectra": _spectra}
