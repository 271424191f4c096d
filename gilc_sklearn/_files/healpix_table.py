"""One HEALPix table in a FITS file, in any of the forms that programs write."""

import math
import os
import re
from contextlib import suppress

import numpy as np

from .._checks import check_choice, float_array, warn
from .._limits import MAX_NSIDE, check_memory
from .._pixels import Healpix
from .._pixels.healpix_index import nside_of
from .._skies import Label
from .._typing import Key, StrPath
from .fits_file import Hdus, Table, chosen_table, column_index, table_data, tables_of

_INDEX_NAMES = ("PIXEL", "PIX", "PIXELS", "HPXPIXEL", "PIXNUM")
_COORDINATES = {"G": "G", "GAL": "G", "C": "C", "CEL": "C", "Q": "C", "EQU": "C"}
_COORDINATES |= {"ICR": "C", "FK5": "C", "FK4": "C", "J20": "C", "E": "E", "ECL": "E"}
_SYSTEM_KEYS = ("COORDSYS", "SKYCOORD", "COORDTYP", "COORD")
_USUAL_BLANKS = (-32768, -32767, -999, -9999, -99999, -999999, -1e10, -1e20)
_GHZ = {"hz": 1e-9, "khz": 1e-6, "mhz": 1e-3, "ghz": 1.0}
_NO_UNIT = ("", "unknown", "none", "n/a", "undefined")


def _healpix_table(path: StrPath, hdus: Hdus) -> Table:
    tables = tables_of(hdus)
    if not tables:
        for hdu in hdus:
            width = hdu.header.get("NAXIS1", 0)
            if width >= 48 and 12 * math.isqrt(width // 12) ** 2 == width:
                raise ValueError(
                    f"{path} holds HEALPix pixels as an image or a cube, and not as a "
                    "table. Load it with astropy.io.fits.getdata, and pass that array."
                )
        raise ValueError(
            f"{path} is not a HEALPix map: it holds no table, or is truncated. "
            "Reproject an image onto HEALPix first."
        )
    marks = ("PIXTYPE", "NSIDE", "ORDERING")
    return next((t for t in tables if any(m in t.header for m in marks)), tables[0])


class HealpixTable:
    """Reads the header at once, and a column when it is asked for."""

    def __init__(self, path: StrPath, hdus: Hdus, hdu: Key | None = None) -> None:
        self.path, self._primary = path, hdus[0].header
        self._table = (
            _healpix_table(path, hdus) if hdu is None else chosen_table(path, hdus, hdu)
        )
        columns = list(self._table.columns)
        scheme = self.keyword("INDXSCHM").upper()
        if self.keyword("PIXTYPE").upper() not in ("", "HEALPIX") or scheme in (
            "SPARSE",
            "LOCAL",
        ):
            raise ValueError(
                f"{path} is not a plain HEALPix map: its PIXTYPE is "
                f"{self.keyword('PIXTYPE')!r} and its INDXSCHM {scheme!r}. "
                "Convert it first."
            )
        indexed = [c for c in columns if c.name.upper() in _INDEX_NAMES]
        explicit = (scheme == "EXPLICIT" and len(columns) > 1) or bool(indexed)
        self._index = (indexed or columns)[0] if explicit else None
        self._columns = [c for c in columns if c is not self._index]
        if not self._columns:
            raise ValueError(
                f"{path} is not a HEALPix map: it has no column of values."
            )
        self.names = [column.name for column in self._columns]
        self.nside = self._find_nside()

    def keyword(self, name: str) -> str:
        value = self._table.header.get(name, self._primary.get(name))
        return "" if value is None else str(value).strip()

    def _find_nside(self) -> int:
        text = self.keyword("NSIDE")
        try:
            stated = int(float(text)) if text else None
        except (ValueError, OverflowError):
            stated = 0
        if stated is not None and not 0 < stated <= MAX_NSIDE:
            size = f", or {96 * stated**2 / 1e9:.0f} GB a map" if stated > 0 else ""
            raise ValueError(
                f"{self.path} has NSIDE={text}{size}, but it must be 1 to {MAX_NSIDE}."
            )
        count = self._table.header["NAXIS2"] * getattr(
            self._columns[0].format, "repeat", 1
        )
        implied = math.isqrt(count // 12)
        if self._index is not None:
            if stated is None:
                raise ValueError(
                    f"{self.path} lists its pixels but has no NSIDE. Add that keyword."
                )
            return stated
        if stated and count > self._table.header["NAXIS2"] == 12 * stated**2:
            raise ValueError(
                f"{self.path} holds {count // (12 * stated**2)} values for each pixel "
                f"in its vector column {self.names[0]}. Load it with "
                "astropy.io.fits.getdata, and pass that column's transpose."
            )
        if count and 12 * implied**2 == count:
            if stated not in (None, implied):
                warn(
                    f"{self.path} says NSIDE={stated} but holds a whole map of nside "
                    f"{implied}, and is read as that. Correct the keyword."
                )
            return nside_of(count, str(self.path))
        if stated is None:
            raise ValueError(
                f"{self.path} is not a HEALPix map: it has no NSIDE, and {count} "
                "values are not 12·nside². If the map is in another table, name it "
                "with hdu=."
            )
        raise ValueError(
            f"{self.path} is truncated: NSIDE={stated} needs {12 * stated**2} pixels, "
            f"and it holds {count} with no index column. Copy or download it again."
        )

    @property
    def is_partial(self) -> bool:
        return self._index is not None

    @property
    def coordinates(self) -> str | None:
        stated = (
            _COORDINATES.get(self.keyword(key).upper()[:3]) for key in _SYSTEM_KEYS
        )
        return next(filter(None, stated), None)

    @property
    def ordering(self) -> str | None:
        stated = (self.keyword("ORDERING") or self.keyword("PIXORDER")).upper()
        return {"RING": "ring", "NEST": "nested", "NESTED": "nested"}.get(stated)

    @property
    def pol_convention(self) -> str | None:
        stated = map(self.keyword, ("POLCCONV", "POL_CONV", "POLCONV"))
        return next(filter(None, stated), "").upper() or None

    def label(self, column: int, unit: str) -> Label:
        name = os.path.basename(self.path)
        return Label(
            name, self.frequency(column), self.coordinates, self.unit(column), unit
        )

    def frequency(self, column: int) -> float | None:
        """Return the GHz that the header states for a column, or for the table."""
        number = list(self._table.columns).index(self._columns[column]) + 1
        text = next(
            filter(
                None,
                map(self.keyword, (f"FREQ{number}", "FREQ", "FREQUENC", "RESTFRQ")),
            ),
            "",
        )
        stated = re.fullmatch(r"(\d+\.?\d*(?:e[-+]?\d+)?)\s*([kmg]?hz)?", text.lower())
        if stated is None:
            return None
        unit = stated[2] or self.keyword("UNITFREQ").lower() or "ghz"
        return float(stated[1]) * _GHZ[unit] if unit in _GHZ else None

    def is_nested(self, ordering: str | None) -> bool:
        if ordering is not None:
            return (
                check_choice(
                    "ordering", str(ordering).lower(), ("ring", "nested", "nest")
                )
                != "ring"
            )
        if self.ordering is None:
            stated = self.keyword("ORDERING")
            raise ValueError(
                f"{self.path} does not say whether it is RING or NESTED (ORDERING is "
                f"{stated or 'missing'}). Pass ordering='ring' or ordering='nested'."
            )
        return self.ordering != "ring"

    def find(self, column: Key) -> int:
        return column_index(self.path, self.names, column)

    def unit(self, column: int) -> str | None:
        unit = str(self._columns[column].unit or "").strip() or self.keyword("BUNIT")
        return None if unit.lower() in _NO_UNIT else unit

    def is_compact(self, column: int) -> bool:
        """Say whether float32 holds the column's values exactly."""
        spec = self._columns[column]
        return spec.format.format == "E" and spec.bscale in (None, "", 1)

    def _values(self, column: int, dtype: np.dtype, blank: float | None) -> np.ndarray:
        spec = self._columns[column]
        stored = np.ravel(table_data(self.path, self._table)[spec.name])
        if stored.dtype.kind not in "biuf":
            raise ValueError(
                f"Column {spec.name} of {self.path} does not hold real numbers."
            )
        values = stored.astype(dtype)
        bad = ~(np.abs(stored) < np.float32(1e29))
        if spec.null not in (None, ""):
            bad |= stored == spec.null * (spec.bscale or 1) + (spec.bzero or 0)
        markers = [] if blank is None else [float(float_array("blank", blank))]
        for key in ("BAD_DATA", "BLANK"):
            with suppress(ValueError):
                markers.append(float(self.keyword(key)))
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

    def read(
        self,
        column: int,
        ordering: str | None,
        dtype: np.dtype,
        blank: float | None = None,
    ) -> np.ndarray:
        """Return a full RING map, with NaN for bad and missing pixels."""
        nested, n_pix = self.is_nested(ordering), 12 * self.nside**2
        header = self._table.header
        check_memory(
            header["NAXIS1"] * header["NAXIS2"]
            + (2 * dtype.itemsize + 12 * nested) * n_pix,
            f"Reading {self.path}, of nside {self.nside},",
            "Use a map of lower nside.",
        )
        values = self._values(column, dtype, blank)
        index = np.arange(0)
        if self._index is not None:
            index = np.ravel(table_data(self.path, self._table)[self._index.name])
            valid = index.dtype.kind in "iu" and ((index >= 0) & (index < n_pix)).all()
            if not valid or np.unique(index).size != index.size:
                raise ValueError(
                    f"The index column {self._index.name} of {self.path} must hold "
                    f"distinct integers below {n_pix}. Check it and NSIDE."
                )
        if values.size != (index.size if self.is_partial else n_pix):
            raise ValueError(
                f"Column {self.names[column]} of {self.path} is not a whole map."
            )
        if self.is_partial:
            values, listed = np.full(n_pix, np.nan, dtype), values
            values[index] = listed
        return Healpix(self.nside, nested).to_rings(values)
