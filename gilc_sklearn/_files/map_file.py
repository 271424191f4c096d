"""What a HEALPix table and a CAR image both say of their maps."""

import os
import re
from abc import ABC, abstractmethod
from contextlib import suppress

import numpy as np

from .._checks import float_array, warn
from .._pixels import Pixelisation
from .._pixels.wcs import equatorial_system
from .._skies import Label
from .._typing import Key, StrPath
from .fits_file import Hdus, Table, column_index

_COORDINATES = {"G": "G", "GAL": "G", "C": "C", "CEL": "C", "Q": "C", "EQU": "C"}
_COORDINATES |= {
    "ICR": "C",
    "FK5": "C",
    "FK4": "B",
    "B19": "B",
    "J20": "C",
    "E": "E",
    "ECL": "E",
}
_SYSTEM_KEYS = ("COORDSYS", "SKYCOORD", "COORDTYP", "COORD")
_USUAL_BLANKS = (-32768, -32767, -999, -9999, -99999, -999999, -1e10, -1e20)
_GHZ = {"hz": 1e-9, "khz": 1e-6, "mhz": 1e-3, "ghz": 1.0}
_NO_UNIT = ("", "unknown", "none", "n/a", "undefined")


class MapFile(ABC):
    """Reads the header at once, and a map when it is asked for."""

    names: list[str]
    pixels: Pixelisation
    stokes: list[str] | None = None  # of each column, if the file says more than names

    def __init__(self, path: StrPath, hdus: Hdus, table: Table) -> None:
        self.path, self._primary, self._table = path, hdus[0].header, table

    @abstractmethod
    def _number(self, column: int) -> int: ...

    @abstractmethod
    def _stated_unit(self, column: int) -> str: ...

    @abstractmethod
    def is_compact(self, column: int) -> bool: ...

    @abstractmethod
    def read(
        self,
        column: int,
        ordering: str | None,
        dtype: np.dtype,
        blank: float | None = None,
    ) -> np.ndarray:
        """Return one map along one axis, with NaN for bad and missing pixels."""

    def is_nested(self, ordering: str | None) -> bool:
        return False

    def shares_hdu(self, other: "MapFile") -> bool:
        return self._table is other._table  # noqa: SLF001

    def find(self, column: Key) -> int:
        return column_index(self.path, self.names, column)

    def unit(self, column: int) -> str | None:
        unit = self._stated_unit(column) or self.keyword("BUNIT")
        return None if unit.lower() in _NO_UNIT else unit

    def keyword(self, name: str) -> str:
        value = self._table.header.get(name, self._primary.get(name))
        return "" if value is None else str(value).strip()

    @property
    def coordinates(self) -> str | None:
        stated = (
            _COORDINATES.get(self.keyword(key).upper()[:3]) for key in _SYSTEM_KEYS
        )
        system = next(filter(None, stated), None)
        if system == "C" and (self.keyword("RADESYS") or self.keyword("EQUINOX")):
            year = re.search(r"[\d.]+", self.keyword("EQUINOX"))
            equinox = float(year[0]) if year else np.nan
            return equatorial_system(self.keyword("RADESYS"), equinox, str(self.path))
        return system

    @property
    def is_ours(self) -> bool:
        """Our own files hold nothing but channels, whatever those are called."""
        return self.keyword("CREATOR").startswith("gilc-sklearn")

    @property
    def ordering(self) -> str | None:
        stated = (self.keyword("ORDERING") or self.keyword("PIXORDER")).upper()
        return {"RING": "ring", "NEST": "nested", "NESTED": "nested"}.get(stated)

    @property
    def pol_convention(self) -> str | None:
        stated = map(self.keyword, ("POLCCONV", "POL_CONV", "POLCONV"))
        return next(filter(None, stated), "").upper() or None

    def assumed_convention(self) -> str:
        """Return the sign of U for a file that states none."""
        return "COSMO"

    def label(self, column: int, unit: str) -> Label:
        name = os.path.basename(self.path)
        return Label(
            name, self.frequency(column), self.coordinates, self.unit(column), unit
        )

    def frequency(self, column: int) -> float | None:
        """Return the GHz that the header states for a column, or for the table."""
        number = self._number(column)
        text = next(
            filter(
                None,
                map(self.keyword, (f"FREQ{number}", "FREQ", "FREQUENC", "RESTFRQ")),
            ),
            "",
        )
        stated = re.fullmatch(
            r"f?(\d+\.?\d*(?:e[-+]?\d+)?)\s*([kmg]?hz)?", text.lower()
        )
        if stated is None:
            return None
        unit = stated[2] or self.keyword("UNITFREQ").lower() or "ghz"
        return float(stated[1]) * _GHZ[unit] if unit in _GHZ else None

    def crop(self, rows: range, columns: range) -> None:
        """Read only this part of an image from now on."""
        raise NotImplementedError

    def _marked(
        self,
        stored: np.ndarray,
        dtype: np.dtype,
        blank: float | None,
        scale: float = 1,
        zero: float = 0,
    ) -> np.ndarray:
        """`stored` is zero + scale · raw, and a marker may be meant for either."""
        limit = 1e29 * min(abs(scale), 1)
        values, bad = stored.astype(dtype), ~(np.abs(stored) < np.float32(limit))
        markers = [] if blank is None else [float(float_array("blank", blank))]
        for key in ("BAD_DATA", "BLANK"):
            with suppress(ValueError):
                marker = float(self.keyword(key))
                markers += {marker, zero + scale * marker}
        for marker in markers:
            # The header holds it in decimal, and to fewer digits than the data.
            bad |= np.abs(values - marker) <= 1e-6 * abs(marker)
        values[bad] = np.nan
        lowest = np.fmin.reduce(values, initial=0)
        if lowest in np.array(_USUAL_BLANKS, dtype):
            warn(
                f"{self.path} has {np.count_nonzero(values == lowest)} pixels of "
                f"{lowest:g}, which are taken for sky. If they were not observed, "
                f"pass blank={lowest:g}."
            )
        return values
