"""One HEALPix table in a FITS file, in any of the forms that programs write."""

import math

import numpy as np

from .._checks import check_choice, warn
from .._limits import MAX_NSIDE, check_memory
from .._pixels import Healpix
from .._pixels.healpix_index import nside_of
from .._typing import Key, StrPath
from .fits_file import (
    Hdus,
    Table,
    check_stated_size,
    chosen_table,
    table_data,
    tables_of,
)
from .map_file import MapFile

_INDEX_NAMES = ("PIXEL", "PIX", "PIXELS", "HPXPIXEL", "PIXNUM")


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
            "An image must be in the CAR projection."
        )
    marks = ("PIXTYPE", "NSIDE", "ORDERING")
    return next((t for t in tables if any(m in t.header for m in marks)), tables[0])


class HealpixTable(MapFile):
    """Reads the header at once, and a column when it is asked for."""

    def __init__(self, path: StrPath, hdus: Hdus, hdu: Key | None = None) -> None:
        table = (
            _healpix_table(path, hdus) if hdu is None else chosen_table(path, hdus, hdu)
        )
        super().__init__(path, hdus, table)
        check_stated_size(path, table)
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
        indexed = [
            c for c in columns if c.name.upper() in _INDEX_NAMES and not self.is_ours
        ]
        explicit = (scheme == "EXPLICIT" and len(columns) > 1) or bool(indexed)
        self._index = (indexed or columns)[0] if explicit else None
        self._columns = [c for c in columns if c is not self._index]
        if not self._columns:
            raise ValueError(
                f"{path} is not a HEALPix map: it has no column of values."
            )
        self.names = [column.name for column in self._columns]
        self.nside = self._find_nside()
        self.pixels = Healpix(self.nside)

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

    def _number(self, column: int) -> int:
        return list(self._table.columns).index(self._columns[column]) + 1

    def _stated_unit(self, column: int) -> str:
        return str(self._columns[column].unit or "").strip()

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
        if spec.null not in (None, ""):
            null = spec.null * (spec.bscale or 1) + (spec.bzero or 0)
            stored = np.where(stored == null, np.nan, stored)
        return self._marked(stored, dtype, blank, spec.bscale or 1, spec.bzero or 0)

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
