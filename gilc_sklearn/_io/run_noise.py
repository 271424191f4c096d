"""The noise model that the channels of a run file describe."""

from pathlib import Path
from typing import Any

import numpy as np

from .. import noise
from .._instrument.instrument import Instrument
from .._skies import STOKES
from .fits_file import open_fits
from .healpix_table import HealpixTable
from .read_maps import Source, find_columns, read_mask, read_sky
from .run_file import RunFile
from .sky_files import SkyFiles
from .text import read_table

_KINDS = ("hits", "variance", "noise_spectrum", "halves", "simulations")


def _variance(channel: dict[str, Any], source: Source, fields: str) -> np.ndarray:
    with open_fits(channel["variance"]) as hdus:
        table = HealpixTable(channel["variance"], hdus)
        if channel["variance"] == channel["map"] and "variance_column" not in channel:
            raise ValueError(f"Name the variance in {table.path} with variance_column.")
        columns = find_columns(table, channel.get("variance_column"), STOKES[fields])
        maps = [
            table.read(c, channel.get("ordering"), np.dtype(float)) for c in columns
        ]
    return np.squeeze(maps * np.square(source.factors)[:, None])


def _spectra(paths: list[Path], fields: str) -> np.ndarray:
    tables = [read_table(path) for path in paths]
    for path, table in zip(paths, tables, strict=True):
        if (
            len(table) != len(fields) + 1
            or (table[0] != np.arange(table.shape[1])).any()
        ):
            raise ValueError(
                f"{path} must hold the multipoles 0, 1, 2, ... in its first column, "
                f"then one noise spectrum for each of {', '.join(fields)}."
            )
    size = min(table.shape[1] for table in tables)
    return np.squeeze(np.stack([table[1:, :size] for table in tables], axis=1))


def noise_model(run: RunFile, instrument: Instrument, sources: list[Source]) -> Any:
    given = {kind: paths for kind in _KINDS if (paths := run.all_or_none(kind))}
    smoothed, options = run.each("smoothed_noise", False), run.reading_options()
    if len(given) + any(smoothed) > 1:
        kinds = " and ".join([*given, *["smoothed_noise"] * any(smoothed)])
        raise ValueError(f"The run file describes the noise by {kinds}. Keep one.")
    if not given:
        return noise.White(smoothed=smoothed) if any(smoothed) else None
    ((kind, paths),) = given.items()
    if kind == "hits":
        for channel in run.channels:
            if channel["hits"] == channel["map"] and "hits_column" not in channel:
                raise ValueError(f"Name the hits in {channel['map']} with hits_column.")
        return noise.White(
            hits=[
                read_mask(
                    c["hits"], column=c.get("hits_column"), ordering=c.get("ordering")
                )
                for c in run.channels
            ]
        )
    if kind == "variance":
        pairs = zip(run.channels, sources, strict=True)
        return noise.Variance([_variance(*pair, options["fields"]) for pair in pairs])
    if kind == "noise_spectrum":
        return noise.Spectra(_spectra(paths, options["fields"]))
    counts = set(map(len, paths))
    if len(counts) > 1 or 0 in counts or (kind == "halves" and counts != {2}):
        wanted = "two files" if kind == "halves" else "the same number of files"
        raise ValueError(f"Every channel's {kind} must list {wanted}.")
    skies = list(zip(*paths, strict=True))
    if kind == "simulations":
        return noise.Simulations(SkyFiles(skies, instrument, **options))
    return noise.HalfDifference(
        *(read_sky(sky, instrument, **options) for sky in skies)
    )
