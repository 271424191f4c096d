"""The positions of a catalogue's sources, in any unit and frame."""

import os
import re
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from .._checks import warn
from .._typing import StrPath
from .catalogue_tables import read_catalogue
from .fits_scan import stamp_of

if TYPE_CHECKING:
    from astropy.coordinates import BaseCoordinateFrame, SkyCoord
    from astropy.table import Column, Table

# Patterns of the names of a longitude and a latitude, once `_plain`.
_NAMES = {
    "G": ("GLON|GALLON|LII", "GLAT|GALLAT|BII"),
    "C": (
        "(RA|ALPHA|RIGHTASCENSION)(J?2000|ICRS)?",
        "(DEC?|DELTA|DECLINATION)(J?2000|ICRS)?",
    ),
    "B": ("RAB?1950", "DEC?B?1950"),
    "E": ("ELON|ECLLON", "ELAT|ECLLAT"),
}
_UNIT_IN_NAME = (
    r"[\s_]*[(\[]?(?<=..)(deg(?:rees?)?|rad(?:ians?)?|h(?:ours?|ms|rs?)?|dms)[)\]]?\s*$"
)
_DEGREES = {
    "": 1,
    "d": 1,
    "dms": 1,
    "deg": 1,
    "degree": 1,
    "degrees": 1,
    "radians": 180 / np.pi,
}
_DEGREES |= dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "hms", "hourangle"), 15)
_EMPTY = r"|[-?*.]+|#?n/?a|nan|null|none"


def _plain(name: str) -> str:
    return re.sub(
        r"[^A-Z0-9]", "", re.sub(_UNIT_IN_NAME, "", name, flags=re.IGNORECASE).upper()
    )


def _pairs(names: list[str]) -> list[tuple[str, str, str]]:
    """Return each system with the names of its longitude and its latitude."""
    found = []
    for system, patterns in _NAMES.items():
        columns = ([n for n in names if re.fullmatch(p, _plain(n))] for p in patterns)
        found += [(system, lon, lat) for lon, lat in zip(*columns, strict=False)]
    return found


def _degrees_in(unit: str, where: str) -> float:
    from astropy import units

    if (word := re.sub(r"[^a-z]", "", unit.lower())) in _DEGREES:
        return _DEGREES[word]
    try:
        return float(units.Unit(unit.strip().lower()).to("deg"))
    except ValueError:
        raise ValueError(f"{where} has the unit {unit!r}, which is no angle.") from None


def _number(cell: str, where: str) -> tuple[float, bool]:
    """Return a cell's value, and whether it is sexagesimal."""
    cell = cell.strip().replace(",", ".").replace("\N{MINUS SIGN}", "-")
    if re.fullmatch(_EMPTY, cell.lower()):
        return np.nan, False
    parts = re.split(r"[\s:hdms°'\"′″]+", cell.rstrip("hdms°'\"′″ "))
    try:
        size = sum(abs(float(part)) / 60**n for n, part in enumerate(parts))
    except ValueError:
        raise ValueError(
            f"{where} holds {cell!r}, which is no angle. Mend that row."
        ) from None
    return -size if cell[0] == "-" else size, len(parts) > 1


def _degrees(column: "Column", is_ra: bool, path: str) -> np.ndarray:
    where = f"Column {column.name} of {path}"
    in_name = re.search(_UNIT_IN_NAME, column.name, flags=re.IGNORECASE)
    unit = str(
        column.meta.get("unit") or column.unit or (in_name[1] if in_name else "")
    )
    if column.dtype.kind in "iuf":
        return np.ma.filled(np.ma.array(column, float), np.nan) * _degrees_in(
            unit, where
        )
    cells = np.ma.filled(np.ma.array(column).astype(str), "").tolist()
    values, is_split = np.reshape([_number(cell, where) for cell in cells], (-1, 2)).T
    if is_ra and not unit:  # sexagesimal right ascensions are in hours, unless marked
        marked = np.array([bool(re.search("[d°]", cell)) for cell in cells], bool)
        return values * np.where((is_split > 0) & ~marked, 15, 1)
    return values * _degrees_in(unit, where)


def _frame(system: str) -> "BaseCoordinateFrame":
    from astropy import coordinates as frames

    kinds = {"G": frames.Galactic, "C": frames.ICRS, "B": frames.FK4}
    return kinds.get(system, frames.BarycentricMeanEcliptic)()


def _stated_frame(
    table: "Table", column: str, system: str, path: str
) -> "BaseCoordinateFrame":
    from astropy import coordinates as frames

    meta = {str(k).upper(): v for k, v in {**table.meta, **table[column].meta}.items()}
    year = re.search(r"\d[\d.]*", str(meta.get("EQUINOX") or ""))
    name = str(meta.get("RADESYS") or meta.get("RADECSYS") or "").strip().upper()
    name = name or (
        "ICRS" if year is None else "FK4" if float(year[0]) < 1984 else "FK5"
    )
    if system != "C" or name == "ICRS" or re.search("2000|ICRS", _plain(column)):
        return _frame(system)
    if name not in ("FK4", "FK4-NO-E", "FK5"):
        raise ValueError(f"{path} is in the frame {name}. Convert it to ICRS first.")
    kind, era = (frames.FK5, "J") if name == "FK5" else (frames.FK4, "B")
    return kind() if year is None else kind(equinox=era + year[0])


@lru_cache(maxsize=2)
def _sources(path: str, preferred: str, stamp: tuple[int, ...]) -> "SkyCoord":
    from astropy.coordinates import SkyCoord

    if (table := read_catalogue(path, lambda names: bool(_pairs(names)))) is None:
        raise ValueError(
            f"{path} is not a catalogue: no table has GLON and GLAT, or RA and DEC. "
            "Name its columns so, or pass its positions as an array."
        )
    system, *names = min(
        _pairs(table.colnames),
        key=lambda pair: (table[pair[1]].dtype.kind not in "iuf", pair[0] != preferred),
    )
    longitude = _degrees(table[names[0]], system in "CB", path)
    latitude = _degrees(table[names[1]], False, path)
    known = np.isfinite(longitude + latitude)
    if (np.abs(latitude[known]) > 90 + 1e-6).any() or (
        np.abs(longitude[known]) > 360 + 1e-6
    ).any():
        raise ValueError(
            f"Columns {' and '.join(names)} of {path} hold angles beyond 360° or 90°. "
            "Check their units, their order and the decimal mark."
        )
    if not known.all():
        warn(
            f"{np.count_nonzero(~known)} rows of {path} have no position (NaN or "
            "empty), and get no hole."
        )
    frame = _stated_frame(table, names[0], system, path)
    return SkyCoord(
        longitude[known], latitude[known].clip(-90, 90), unit="deg", frame=frame
    )


def read_positions(path: StrPath, system: str) -> np.ndarray:
    """Return a row of longitude and latitude for each source, in degrees."""
    found = _sources(os.fspath(path), system, stamp_of(path))
    angles = found.transform_to(_frame(system), merge_attributes=False).spherical
    return np.column_stack([angles.lon.deg, angles.lat.deg])


def has_positions(path: StrPath) -> bool:
    return read_catalogue(path, lambda names: bool(_pairs(names))) is not None
