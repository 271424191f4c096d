"""The noise model that the channels of a run file describe."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import noise
from .._files.find_maps import map_in
from .._files.fits_file import open_fits
from .._files.read_maps import Source, read_sky
from .._files.read_masks import read_mask
from .._files.sky_files import SkyFiles
from .._instrument.instrument import Instrument
from .._instrument.units import is_clear_unit, unit_and_power
from .._pixels import Healpix
from .._skies import Label, Sky
from .._sphere.windows import ARCMIN
from ..noise._files import POWERS, read_spectra, read_variance
from ..noise._whitening import Noise
from .run_file import RunFile, known_keys

_KINDS = ("noise_spectrum", "halves", "simulations")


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


def _options(
    run: RunFile, kind: str, sources: Sequence[Source | None]
) -> dict[str, Any]:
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
        options["units"] = [source and source.unit for source in sources]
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


def _hits(run: RunFile) -> list[np.ndarray | None] | None:
    """Return each channel's hit map, where it has one."""
    found: list[np.ndarray | None] = []
    for channel in run.channels:
        if (path := channel.get("hits")) is None:
            found.append(None)
            continue
        if path == channel["map"] and "hits_column" not in channel:
            raise ValueError(f"Name the hits in {path} with hits_column.")
        options = _options(replace(run, channels=[channel]), "hits", [None])
        found.append(
            read_mask(
                path,
                column=options["columns"][0],
                ordering=options["ordering"][0],
                hdu=options["hdu"][0],
                coordinates=None if run.systems_differ else options["coordinates"],
            )
        )
    return found if any(hits is not None for hits in found) else None


def _atmosphere(run: RunFile, instrument: Instrument) -> noise.Atmosphere:
    given = run.general.get("atmosphere", {})
    given = {"preset": given} if isinstance(given, str) else given
    options = known_keys(
        given, "atmosphere", "preset", "channels", "correlation", "filtered"
    )
    if "channels" in options and "preset" not in options:
        raise ValueError("channels in atmosphere needs a preset. Or give each a knee.")
    model = noise.Atmosphere(0)
    if "preset" in options:
        model = noise.Atmosphere.preset(
            options.pop("preset"), instrument, channels=options.pop("channels", None)
        )
    for key in ("knee", "slope", "pol_knee", "pol_slope"):
        usual = getattr(model, f"{key}s")
        usual = options[f"{key[4:]}s"] if usual is None else usual
        pairs = zip(
            run.channels, np.broadcast_to(usual, len(run.channels)), strict=True
        )
        options[f"{key}s"] = [
            channel.get(key, float(value)) for channel, value in pairs
        ]
    return replace(model, hits=_hits(run), **options)


def _variances(
    run: RunFile, instrument: Instrument, sources: list[Source]
) -> noise.Variance:
    """Read each channel's own kind of noise map. One without has its even depth."""
    fields, found = (
        run.parameters.get("fields", "T"),
        dict[int, tuple[np.ndarray, Label]](),
    )
    for kind in POWERS:
        if not (chosen := [c for c, keys in enumerate(run.channels) if kind in keys]):
            continue
        part = replace(run, channels=[run.channels[c] for c in chosen])
        for c, channel in zip(chosen, part.channels, strict=True):
            if c in found:
                raise ValueError(f"Channel {c + 1} has two noise maps. Keep one.")
            if channel[kind] == channel["map"] and "variance_column" not in channel:
                raise ValueError(
                    f"Name the {kind} in {channel['map']} with variance_column."
                )
        options = _options(part, kind, [sources[c] for c in chosen])
        del options["pol_convention"], options["frequencies"]
        sky = read_variance(part.each(kind), part.instrument(), kind=kind, **options)
        found |= dict(zip(chosen, zip(sky.maps, sky.labels, strict=True), strict=True))
    for c in set(range(len(instrument))) - found.keys():
        if (depth := run.channels[c].get("depth")) is None:
            raise ValueError(
                f"Channel {c + 1} has neither a noise map nor a depth. Give it one."
            )
        polarised = run.channels[c].get("pol_depth", np.sqrt(2) * depth)
        levels = [depth if field == "T" else polarised for field in fields]
        even = np.outer(np.square(levels) * ARCMIN**2 / Healpix(1).areas(), np.ones(12))
        found[c] = np.squeeze(even), Label(instrument.names[c], None, None)
    maps, labels = zip(*(found[c] for c in sorted(found)), strict=True)
    return noise.Variance(
        Sky(
            maps, None if run.systems_differ else run.general.get("coordinates"), labels
        )
    )


def noise_model(run: RunFile, instrument: Instrument, sources: list[Source]) -> Noise:
    given = {kind: paths for kind in _KINDS if (paths := run.all_or_none(kind))}
    smoothed, has_hits = run.each("smoothed_noise", False), any(run.each("hits"))
    is_red = "atmosphere" in run.general or any(run.each("knee") + run.each("pol_knee"))
    has_maps = any(kind in channel for kind in POWERS for channel in run.channels)
    kinds = [*given, *["variance maps"] * has_maps, *["smoothed_noise"] * any(smoothed)]
    kinds += (
        ["an atmosphere"]
        if is_red
        else ["hits"] * (has_hits and kinds != ["noise_spectrum"])
    )
    if len(kinds) > 1:
        raise ValueError(
            f"The run file describes the noise by {' and '.join(kinds)}. Keep one."
        )
    if is_red:
        return _atmosphere(run, instrument)
    if has_maps:
        return _variances(run, instrument, sources)
    if not given:
        return noise.White(hits=_hits(run), smoothed=smoothed) if kinds else None
    ((kind, paths),) = given.items()
    if kind == "noise_spectrum":
        return noise.Spectra(
            read_spectra(paths, run.parameters.get("fields", "T")), hits=_hits(run)
        )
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
