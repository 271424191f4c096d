"""The noise model that the channels of a run file describe."""

from pathlib import Path
from typing import Any

import numpy as np

from .. import noise
from .._files.fits_file import open_fits
from .._files.read_maps import Source, map_in, read_sky
from .._files.read_masks import read_mask
from .._files.sky_files import SkyFiles
from .._instrument.instrument import Instrument
from .._instrument.units import is_clear_unit, unit_and_power
from ..noise._files import POWERS, read_spectra, read_variance
from ..noise._whitening import Noise
from .run_file import RunFile

_KINDS = ("hits", *POWERS, "noise_spectrum", "halves", "simulations")


def _stated(path: Path, hdu: int | str | None, column: object) -> dict[str, str | None]:
    """Return what a file's header settles, under the names of `read_sky`'s options."""
    with open_fits(path) as hdus:
        table = map_in(path, hdus, hdu)
        column = column[0] if isinstance(column, list) else column
        unit = table.unit(table.find(column) if isinstance(column, int | str) else 0)
        unit = unit and unit_and_power(unit)[0]
        return {
            "ordering": table.ordering,
            "units": unit if unit and is_clear_unit(unit) else None,
            "pol_convention": table.pol_convention,
            "coordinates": table.coordinates,
        }


def _options(run: RunFile, kind: str, sources: list[Source]) -> dict[str, Any]:
    """Return the options for the noise's files.

    A key that mends a map's header serves its noise too, unless that file has a header
    of its own that says something else.
    """
    options = run.reading_options()
    like_the_map = kind in ("halves", "simulations")
    if not like_the_map:
        options["columns"] = run.each(
            "hits_column" if kind == "hits" else "variance_column"
        )
        options["hdu"] = [
            c.get("hdu") if c[kind] == c["map"] else None for c in run.channels
        ]
        options["units"] = [source.unit for source in sources]
    for index, channel in enumerate(run.channels):
        ours = _stated(channel["map"], channel.get("hdu"), channel.get("column"))
        path = channel[kind][0] if like_the_map else channel[kind]
        theirs = _stated(path, options["hdu"][index], options["columns"][index])
        for name in (name for name in ours if theirs[name] not in (None, ours[name])):
            if name == "coordinates":
                options[name] = "each" if run.systems_differ else None
            else:
                options[name][index] = None
    return options


def nuisance_model(run: RunFile) -> noise.Spectra | None:
    """Return the signal that is shared by all channels, from its spectrum in each."""
    paths = run.all_or_none("nuisance_spectrum")
    if paths is None:
        return None
    roots = np.sqrt(read_spectra(paths, run.parameters.get("fields", "T")))
    return noise.Spectra(roots[..., None, :] * roots[..., None, :, :])


def noise_model(run: RunFile, instrument: Instrument, sources: list[Source]) -> Noise:
    given = {kind: paths for kind in _KINDS if (paths := run.all_or_none(kind))}
    smoothed = run.each("smoothed_noise", False)
    if len(given) + any(smoothed) > 1:
        kinds = " and ".join([*given, *["smoothed_noise"] * any(smoothed)])
        raise ValueError(f"The run file describes the noise by {kinds}. Keep one.")
    if not given:
        return noise.White(smoothed=smoothed) if any(smoothed) else None
    ((kind, paths),) = given.items()
    if kind == "noise_spectrum":
        return noise.Spectra(read_spectra(paths, run.parameters.get("fields", "T")))
    if kind in ("halves", "simulations"):
        counts = set(map(len, paths))
        if len(counts) > 1 or 0 in counts or (kind == "halves" and counts != {2}):
            wanted = "two files" if kind == "halves" else "the same number of files"
            raise ValueError(f"Every channel's {kind} must list {wanted}.")
        skies, options = list(zip(*paths, strict=True)), _options(run, kind, sources)
        if kind == "simulations":
            return noise.Simulations(SkyFiles(skies, instrument, **options))
        return noise.HalfDifference(
            *(read_sky(sky, instrument, **options) for sky in skies)
        )
    key = "hits_column" if kind == "hits" else "variance_column"
    for channel in run.channels:
        if channel[kind] == channel["map"] and key not in channel:
            raise ValueError(f"Name the {kind} in {channel['map']} with {key}.")
    options = _options(run, kind, sources)
    if kind != "hits":
        del options["pol_convention"], options["frequencies"]
        return noise.Variance(read_variance(paths, instrument, kind=kind, **options))
    each = zip(
        paths, options["columns"], options["ordering"], options["hdu"], strict=True
    )
    return noise.White(
        hits=[
            read_mask(
                path,
                column=column,
                ordering=ordering,
                hdu=hdu,
                coordinates=None if run.systems_differ else options["coordinates"],
            )
            for path, column, ordering, hdu in each
        ]
    )
