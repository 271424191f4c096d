"""Skies and masks from HEALPix FITS files."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import numpy as np

from .._checks import (
    check_choice,
    check_number,
    per_channel,
    warn,
)
from .._instrument.instrument import Instrument, check_instrument, conversion
from .._instrument.units import (
    TRACER,
    canonical_unit,
    is_plain_kelvin,
    split_unit,
    unit_and_power,
)
from .._limits import check_memory
from .._pixels import Harmonic, Pixelisation, finest
from .._skies import STOKES, Label, Sky
from .._skies.labels import check_frequencies, common_coordinates
from .._typing import Key, PerChannel, StrPath
from .find_maps import NOISE_NAMES, Columns, find_columns, open_maps
from .map_file import MapFile
from .map_parts import StokesFiles

Paths: TypeAlias = StrPath | Sequence[StrPath | Sequence[StrPath]]
_STEEP_FROM = 300  # GHz: above it, a bandpass moves Jy/sr per K_CMB by 3% or more


def file_unit(
    table: MapFile, column: int, given: str | None, of_noise: bool = False
) -> str:
    if given is not None:
        return canonical_unit(given)
    option = "units= (file_unit in a run file, --unit on the command line)"
    stated = table.unit(column)
    if stated is None:
        raise ValueError(
            f"{table.path} gives no unit for its column {table.names[column]}. "
            f"State it with {option}, such as 'K_CMB'."
        )
    if of_noise:
        stated = unit_and_power(stated)[0]
    try:
        unit = canonical_unit(stated)
    except ValueError as error:
        raise ValueError(f"{table.path}: {error} State it with {option}.") from None
    if is_plain_kelvin(stated):
        warn(
            f"{table.path} gives its unit as {stated!r}, which could be CMB or "
            f"Rayleigh-Jeans temperature. It is read as {unit}; settle it with "
            f"{option}."
        )
    return unit


def _u_sign(table: MapFile, given: str | None) -> int:
    stated = given or table.pol_convention or table.assumed_convention()
    if str(stated).upper() not in ("COSMO", "IAU"):
        raise ValueError(
            f"{table.path} has the polarisation convention {stated!r}. "
            "Pass pol_convention='COSMO' or pol_convention='IAU'."
        )
    return -1 if stated.upper() == "IAU" else 1


@dataclass(frozen=True)
class Source:
    """Where one channel is, and how to bring it to the instrument's unit."""

    path: StrPath
    hdu: Key | None
    ordering: str | None
    columns: list[int]
    factors: list[float]
    pixels: Pixelisation
    compact: bool
    label: Label
    unit: str  # the file's, as settled
    blank: float | None
    part: tuple[range, range] | None = None  # rows and columns, which `pixels` then are


@dataclass(frozen=True)
class Place:
    path: StrPath
    hdu: Key | None
    columns: Columns | None
    slot: tuple[int, int]  # which of how many channels in its table


def channel_files(given: object) -> StrPath:
    if isinstance(given, list | tuple | StokesFiles):
        return StokesFiles(tuple(os.fspath(path) for path in given))
    return os.fspath(cast(StrPath, given))


def channel_places(
    paths: Paths,
    instrument: Instrument,
    hdu: PerChannel[Key | None],
    columns: PerChannel[Columns | None],
    stokes: str,
) -> list[Place]:
    n_channels = len(check_instrument(instrument))
    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    listed = list(map(channel_files, listed))
    files = per_channel(
        "paths", listed * n_channels if len(listed) == 1 else listed, n_channels
    )
    if len(stokes) > 1 and isinstance(columns, tuple) and np.ndim(columns[0]) == 0:
        columns = [columns] * n_channels
    tables = list(zip(files, per_channel("hdu", hdu, n_channels), strict=True))
    return [
        Place(*table, given, (tables[:channel].count(table), tables.count(table)))
        for channel, (table, given) in enumerate(
            zip(tables, per_channel("columns", columns, n_channels), strict=True)
        )
    ]


def _factor(
    table: MapFile,
    column: int,
    given: str | None,
    instrument: Instrument,
    channel: int,
) -> tuple[str, float]:
    """Return a column's unit, and the factor that takes it to its channel's."""
    name, own = table.names[column], instrument.units[channel]
    if own == TRACER:
        return own, 1.0
    power = unit_and_power(table.unit(column) or "")[1]
    if power == -1:
        raise ValueError(
            f"Column {name} of {table.path} is in {table.unit(column)}, as a map times "
            "its inverse-variance weight is. Divide the weight out first."
        )
    is_noise = power != 1 or (
        re.fullmatch(NOISE_NAMES, name.upper()) and not table.is_ours
    )
    if is_noise and (given is None or canonical_unit(given) != own):
        raise ValueError(
            f"Column {name} of {table.path} holds a variance, which would be scaled "
            "wrongly here. Read it with read_variance."
        )
    unit, ghz = file_unit(table, column, given), instrument.frequencies[channel]
    if (
        {split_unit(unit)[1], split_unit(own)[1]} == {"Jy/sr", "K_CMB"}
        and instrument.bandpasses[channel] is None
        and ghz > _STEEP_FROM
    ):
        warn(
            f"{table.path} is converted from {unit} to {own} at {ghz:g} GHz alone, for "
            "want of a bandpass. For Planck that is off by 3% at 353 GHz and 60% at "
            "857. Give the channel its bandpass, or keep it in the file's unit."
        )
    return unit, conversion(instrument, channel, unit)


def plan_sky(
    paths: Paths,
    instrument: Instrument,
    *,
    fields: str = "T",
    units: PerChannel[str | None] = None,
    columns: PerChannel[Columns | None] = None,
    ordering: PerChannel[str | None] = None,
    hdu: PerChannel[Key | None] = None,
    pol_convention: PerChannel[str | None] = None,
    coordinates: str | None = None,
    frequencies: PerChannel[float | None] = None,
    blank: PerChannel[float | None] = None,
) -> tuple[list[Source], str | None]:
    """Settle everything from the headers, so that any doubt stops the job early."""
    stokes = STOKES[check_choice("fields", fields, STOKES)]
    places = channel_places(paths, instrument, hdu, columns, stokes)
    options: dict[str, object] = {"units": units, "ordering": ordering, "blank": blank}
    options |= {"pol_convention": pol_convention, "frequencies": frequencies}
    each = {name: per_channel(name, v, len(places)) for name, v in options.items()}
    sources = []
    for channel, place in enumerate(places):
        given = {name: values[channel] for name, values in each.items()}
        with open_maps(place.path, place.hdu, stokes) as table:
            table.is_nested(given["ordering"])
            found = find_columns(table, place.columns, stokes, *place.slot)
            scales = [
                _factor(table, c, given["units"], instrument, channel) for c in found
            ]
            factors = [factor for _, factor in scales]
            if len(stokes) > 1 and not isinstance(table.pixels, Harmonic):
                factors[-1] *= _u_sign(table, given["pol_convention"])
            label = table.label(found[0], instrument.units[channel])
            if given["frequencies"] is not None:
                ghz = check_number("frequencies", given["frequencies"], positive=True)
                label = replace(label, frequency=ghz)
            sources.append(
                Source(
                    path=place.path,
                    hdu=place.hdu,
                    ordering=given["ordering"],
                    columns=found,
                    factors=factors,
                    pixels=table.pixels,
                    compact=all(map(table.is_compact, found)),
                    label=label,
                    unit=scales[0][0],
                    blank=given["blank"],
                )
            )
    labels = [source.label for source in sources]
    check_frequencies(labels, instrument, mild=True)
    return sources, common_coordinates(labels, coordinates)


def load_sky(sources: list[Source], coordinates: str | None) -> Sky:
    dtype = np.dtype(np.float32 if all(s.compact for s in sources) else np.float64)
    check_memory(
        sum(s.pixels.n_given * len(s.columns) for s in sources) * dtype.itemsize,
        f"Reading {len(sources)} maps of up to {finest([s.pixels for s in sources])}",
        "Use fewer channels, or maps of lower nside.",
    )
    maps, n_stokes = {}, len(sources[0].columns)
    for place in dict.fromkeys((source.path, source.hdu) for source in sources):
        with open_maps(*place, "IQU"[-n_stokes:] if n_stokes > 1 else "I") as table:
            for channel, source in enumerate(sources):
                if (source.path, source.hdu) == place:
                    if source.part:
                        table.crop(*source.part)
                    stokes = np.array(
                        [
                            table.read(c, source.ordering, dtype, source.blank)
                            for c in source.columns
                        ]
                    )
                    stokes *= np.array(source.factors)[:, None]
                    maps[channel] = stokes[0] if len(stokes) == 1 else stokes
                    if not isinstance(source.pixels, Harmonic):
                        system = coordinates or source.label.coordinates
                        maps[channel] = source.pixels.shaped(maps[channel], system)
    in_order = tuple(maps[channel] for channel in range(len(sources)))
    return Sky(in_order, coordinates, tuple(source.label for source in sources))


def read_sky(
    paths: Paths,
    instrument: Instrument,
    *,
    fields: str = "T",
    units: PerChannel[str | None] = None,
    columns: PerChannel[Columns | None] = None,
    ordering: PerChannel[str | None] = None,
    hdu: PerChannel[Key | None] = None,
    pol_convention: PerChannel[str | None] = None,
    coordinates: str | None = None,
    frequencies: PerChannel[float | None] = None,
    blank: PerChannel[float | None] = None,
) -> Sky:
    """Read one sky: RING or CAR, in the instrument's units, with bad pixels as NaN.

    All options but `fields` and `coordinates` take one value, or a list with one for
    each channel. Each overrides the headers, and None leaves the matter to them.

    Parameters
    ----------
    paths : path or sequence of paths
        A FITS file for each channel, or one that holds them all: a HEALPix table, a
        CAR image, whose planes count as columns, or a_ℓm. I, Q and U may have an
        extension each, or a file each, given as a tuple for the channel. Weights are
        divided out of a file marked WEIGHTED.
    instrument : Instrument
    fields : {"T", "TEB", "EB"}, default="T"
        Read I, or I, Q, U, or Q, U.
    units : str, optional
        The unit that the files are in.
    columns : int or str, optional
        The name or index of the map's column; with polarisation, a tuple of them.
    ordering : {"ring", "nested"}, optional
    hdu : int or str, optional
    pol_convention : {"COSMO", "IAU"}, optional
        That of the files. The result is COSMO, as in HEALPix, which is also assumed of
        a file without POLCCONV, unless it has a STOKES axis.
    coordinates : {"G", "C", "E", "B", "each"}, optional
        The system that all the maps are really in, or ``"each"`` to let them differ.
        Nothing is rotated here: see ``rotate_to`` in `NeedletTransform`.
    frequencies : float, optional
        The GHz that a file is really at. One whose header points to another channel
        is otherwise refused.
    blank : float, optional
        A value that marks unobserved pixels, such as 0 or -32768.

    Returns
    -------
    Sky
        In float32 if all the files are, and in float64 otherwise.
    """
    plan = plan_sky(
        paths,
        instrument,
        fields=fields,
        units=units,
        columns=columns,
        ordering=ordering,
        hdu=hdu,
        pol_convention=pol_convention,
        coordinates=coordinates,
        frequencies=frequencies,
        blank=blank,
    )
    return load_sky(*plan)
