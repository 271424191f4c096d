"""The files that a run writes beside its maps."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from sklearn.pipeline import Pipeline

from .._estimators.pipeline import frame_of
from .._files.write_maps import Heading, write_table
from .._instrument.instrument import check_instrument
from .._skies import Sky
from .._sphere import harmonics
from ..results import (
    local_resolution,
    output_alms,
    output_beam,
    power_spectra,
    transfer_function,
)
from .outputs import write_described

Cards = Mapping[str, object]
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
    path: Path,
    errors: np.ndarray | tuple[np.ndarray, np.ndarray],
    pipeline: Pipeline,
    cards: Cards,
) -> None:
    """Write the rms as the maps are written, and any Q-U covariance after it."""
    from astropy.io import fits  # slow to import, and most runs need no file

    rms, qu = errors if isinstance(errors, tuple) else (errors, None)
    write_described(path, rms, pipeline, cards)
    if qu is not None:
        fits.append(path, np.asarray(qu), fits.Header({"EXTNAME": "QU_COV"}))


def _resolution(path: Path, pipeline: Pipeline, sky: Sky, cards: Cards) -> None:
    headings = [replace(heading, unit="arcmin") for heading in _headings(pipeline)]
    widths = local_resolution(pipeline, _rank_nside(pipeline)).astype(np.float32)
    write_table(path, headings, list(widths.reshape(len(headings), -1)), False, cards)


def _write_tables(
    path: Path, tables: dict[str, dict[str, np.ndarray]], cards: Cards
) -> None:
    from astropy.io import fits  # slow to import, and most runs need no file

    hdus = [
        fits.PrimaryHDU(
            header=fits.Header({k: v for k, v in cards.items() if v is not None})
        )
    ]
    for name, columns in tables.items():
        described = [
            fits.Column(key, "K" if values.dtype.kind == "i" else "D", array=values)
            for key, values in columns.items()
        ]
        hdus.append(fits.BinTableHDU.from_columns(described, name=name))
    fits.HDUList(hdus).writeto(path)


def _columns(pipeline: Pipeline, values: np.ndarray) -> dict[str, np.ndarray]:
    frame = frame_of(pipeline)
    names = [f"{f}{n}" for n in range(1, frame.n_channels + 1) for f in frame.fields]
    return dict(zip(names, values.reshape(len(names), -1), strict=True))


def _alms(path: Path, pipeline: Pipeline, sky: Sky, cards: Cards) -> None:
    lmax = frame_of(pipeline).lmax
    ell = harmonics.degrees(lmax).astype(np.int64)
    index = (
        ell**2 + ell + np.repeat(np.arange(lmax + 1), np.arange(lmax + 1, 0, -1)) + 1
    )
    tables = {
        name: {"INDEX": index, "REAL": alm.real, "IMAG": alm.imag}
        for name, alm in _columns(pipeline, output_alms(pipeline, sky)).items()
    }
    _write_tables(path, tables, cards)


def _spectra(path: Path, pipeline: Pipeline, sky: Sky, cards: Cards) -> None:
    frame = frame_of(pipeline)
    width = max(16, int(2 / frame.mask.least_fraction), frame.lmax // 200)
    ell, spectra = power_spectra(pipeline, pipeline.transform(sky), bins=width)
    tables = {
        "SPECTRA": {"ELL": ell, **_columns(pipeline, spectra)},
        "BEAMS": _columns(pipeline, output_beam(pipeline)),
    }
    if frame.fields != "T" and frame.mask.is_cut:
        ell, kept = transfer_function(pipeline, random_state=0)
        tables["TRANSFER"] = {"ELL": ell, "B": kept}
    _write_tables(path, tables, cards)


PRODUCTS = {"resolution": _resolution, "alms": _alms, "spectra": _spectra}
