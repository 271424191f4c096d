"""Skies and masks from HEALPix FITS files."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias, cast

import numpy as np

from .._checks import check_choice, check_integer, per_channel, warn
from .._instrument.instrument import Instrument, check_instrument, conversion
from .._instrument.units import canonical_unit, is_plain_kelvin
from .._limits import check_memory
from .._pixels import Healpix, finest
from .._skies import STOKES, Label, Sky
from .._typing import Key, PerChannel, StrPath
from .fits_file import open_fits
from .healpix_table import HealpixTable

Paths: TypeAlias = StrPath | Sequence[StrPath]
Columns: TypeAlias = Key | Sequence[Key]  # with polarisation, one for each Stokes map

_STOKES_NAMES = {
    "I": r"I|T|I_?STOKES|STOKES_?I|TEMPERATURE|INTENSITY|SIGNAL|I_ML",
    "Q": r"Q|Q_?STOKES|STOKES_?Q|Q[_-]POLARI[SZ]ATION|Q_ML",
    "U": r"U|U_?STOKES|STOKES_?U|U[_-]POLARI[SZ]ATION|U_ML",
}


def _named(table: HealpixTable, stokes: str) -> int | None:
    matches = (
        re.fullmatch(_STOKES_NAMES[stokes], name.upper()) for name in table.names
    )
    return next((index for index, match in enumerate(matches) if match), None)


def find_columns(
    table: HealpixTable,
    given: Columns | None,
    stokes: str,
    slot: int = 0,
    n_slots: int = 1,
) -> list[int]:
    """Return the Stokes columns of the `slot`-th of the channels in a table."""
    if given is not None:
        several = isinstance(given, Sequence) and not isinstance(given, str)
        columns = list(
            map(table.find, cast("list[Key]", given if several else [given]))
        )
        if len(columns) != len(stokes):
            raise ValueError(
                f"{table.path} needs one column for each of {', '.join(stokes)}."
            )
        return columns
    named = [_named(table, name) for name in stokes]
    if n_slots == 1 and None not in named:
        return [index for index in named if index is not None]
    # Without a U beside it, Q may be the name of a band.
    holds_stokes = None not in (_named(table, "Q"), _named(table, "U"))
    if len(table.names) == n_slots * len(stokes) and not holds_stokes:
        return list(range(slot * len(stokes), (slot + 1) * len(stokes)))
    raise ValueError(
        f"{table.path} has the columns {', '.join(table.names)}, and it is not clear "
        f"which hold {', '.join(stokes)} for {n_slots} channel(s). Name them with "
        "columns= (column in a run file)."
    )


def _file_unit(table: HealpixTable, column: int, given: str | None) -> str:
    if given is not None:
        return canonical_unit(given)
    option = "units= (file_unit in a run file, --unit on the command line)"
    stated = table.unit(column)
    if stated is None:
        raise ValueError(
            f"{table.path} gives no unit for its column {table.names[column]}. "
            f"State it with {option}, such as 'K_CMB'."
        )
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


def _u_sign(table: HealpixTable, given: str | None) -> int:
    stated = given or table.keyword("POLCCONV") or table.keyword("POL_CONV") or "COSMO"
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
    pixels: Healpix
    compact: bool
    label: Label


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
) -> tuple[list[Source], str | None]:
    """Settle everything from the headers, so that any doubt stops the job early."""
    n_channels = len(check_instrument(instrument))
    stokes = STOKES[check_choice("fields", fields, STOKES)]
    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    files = per_channel("paths", listed[0] if len(listed) == 1 else listed, n_channels)
    if len(stokes) > 1 and isinstance(columns, tuple) and np.ndim(columns[0]) == 0:
        columns = [columns] * n_channels
    options: dict[str, object] = {
        "units": units,
        "columns": columns,
        "ordering": ordering,
        "hdu": hdu,
    }
    options |= {"pol_convention": pol_convention}
    each = {
        name: per_channel(name, value, n_channels) for name, value in options.items()
    }
    places = list(zip(map(os.fspath, files), each["hdu"], strict=True))
    sources = []
    for channel, (path, extension) in enumerate(places):
        given = {name: values[channel] for name, values in each.items()}
        slot, n_slots = (
            places[:channel].count(places[channel]),
            places.count(places[channel]),
        )
        with open_fits(path) as hdus:
            table = HealpixTable(path, hdus, extension)
            table.is_nested(given["ordering"])
            found = find_columns(table, given["columns"], stokes, slot, n_slots)
            file_units = [_file_unit(table, c, given["units"]) for c in found]
            factors = [conversion(instrument, channel, unit) for unit in file_units]
            if len(stokes) > 1:
                factors[-1] *= _u_sign(table, given["pol_convention"])
            label = Label(
                file=os.path.basename(path),
                frequency=table.frequency(found[0]),
                coordinates=table.coordinates,
                file_unit=table.unit(found[0]),
                unit=instrument.units[channel],
            )
            sources.append(
                Source(
                    path,
                    extension,
                    given["ordering"],
                    found,
                    factors,
                    Healpix(table.nside),
                    all(map(table.is_compact, found)),
                    label,
                )
            )
    return sources, _common_coordinates(sources, coordinates)


def _common_coordinates(sources: list[Source], given: str | None) -> str | None:
    if given is not None:
        return check_choice("coordinates", given, "GCE")
    stated = {s.label.coordinates: s.path for s in sources if s.label.coordinates}
    if len(stated) > 1:
        listed = " and ".join(
            f"{path} is in {system}" for system, path in stated.items()
        )
        raise ValueError(
            f"The maps are in two coordinate systems: {listed}. Rotate them into one "
            "with healpy.Rotator or, if a header is wrong, name the true system with "
            "coordinates='G', 'C' or 'E'."
        )
    return next(iter(stated), None)


def load_sky(sources: list[Source], coordinates: str | None) -> Sky:
    dtype = np.dtype(np.float32 if all(s.compact for s in sources) else np.float64)
    check_memory(
        sum(s.pixels.n_pix * len(s.columns) for s in sources) * dtype.itemsize,
        f"Reading {len(sources)} maps of up to {finest([s.pixels for s in sources])}",
        "Use fewer channels, or maps of lower nside.",
    )
    maps = {}
    for place in dict.fromkeys((source.path, source.hdu) for source in sources):
        with open_fits(place[0]) as hdus:
            table = HealpixTable(place[0], hdus, place[1])
            for channel, source in enumerate(sources):
                if (source.path, source.hdu) == place:
                    stokes = np.array(
                        [table.read(c, source.ordering, dtype) for c in source.columns]
                    )
                    stokes *= np.array(source.factors)[:, None]
                    maps[channel] = stokes[0] if len(stokes) == 1 else stokes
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
) -> Sky:
    """Read one sky: RING, in the instrument's units, with bad pixels as NaN.

    The options from `units` to `pol_convention` take one value, or a list with one for
    each channel. Each overrides the headers, and None leaves the matter to them.

    Parameters
    ----------
    paths : path or sequence of paths
        A HEALPix FITS file for each channel, or one table that holds them all.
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
        a file without POLCCONV.
    coordinates : {"G", "C", "E"}, optional
        The system that all the maps are really in. Nothing is rotated.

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
    )
    return load_sky(*plan)


def read_mask(
    path: StrPath,
    *,
    column: Key | None = None,
    bit: int | None = None,
    ordering: str | None = None,
    hdu: Key | None = None,
) -> np.ndarray:
    """Read a mask or a hit map as a RING map, with 0 for bad and missing pixels.

    Parameters
    ----------
    path : path
    column, ordering, hdu
        As in `read_sky`.
    bit : int, optional
        For a column of flags: keep the pixels in which this bit is set.
    """
    with open_fits(path) as hdus:
        table = HealpixTable(path, hdus, hdu)
        (index,) = find_columns(table, column, "I")
        values = np.nan_to_num(table.read(index, ordering, np.dtype(float)), nan=0)
    if bit is not None:
        values = values.astype(np.int64) >> check_integer("bit", bit, 0) & 1
    return values.astype(np.float32)
