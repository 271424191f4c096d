"""Opening FITS files, with errors that name the file."""

import gzip
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from .._checks import suggestion
from .._typing import Key, StrPath
from .fits_scan import extent_of

if TYPE_CHECKING:
    from astropy.io import fits

Table: TypeAlias = "fits.BinTableHDU"
Hdus: TypeAlias = "list[Table]"

_BAD_HEADER = (LookupError, AttributeError, TypeError, AssertionError)  # from astropy


def _is_compressed(path: StrPath) -> bool:
    with Path(path).open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def is_fits(path: StrPath) -> bool:
    opener = gzip.open if _is_compressed(path) else open
    try:
        with opener(path, "rb") as file:
            return file.read(6) == b"SIMPLE"
    except (OSError, EOFError, zlib.error):
        return False


def _damaged(path: StrPath, error: object) -> ValueError:
    return ValueError(
        f"{path} is truncated or damaged ({error}). Copy or download it again."
    )


def _name_columns_apart(table: Table) -> None:
    """The standard lets columns share a name or have none, and astropy does not."""
    names = set()
    for number in range(1, table.header.get("TFIELDS", 0) + 1):
        if (name := table.header.get(f"TTYPE{number}") or "") in names or not name:
            name = table.header[f"TTYPE{number}"] = f"{name or 'COLUMN'}_{number}"
        names.add(name)


def check_stated_size(path: StrPath, table: Table) -> None:
    """Refuse a header that promises more than the file holds, before any is read."""
    _, length = extent_of(path, _is_compressed(path))
    if table.size > length and "CompImage" not in type(table).__name__:
        raise _damaged(
            path, f"a header states {table.size} bytes, in a file of {length}"
        )


@contextmanager
def open_fits(path: StrPath) -> Iterator[Hdus]:
    from astropy.io import fits  # slow to import, and most runs need no file

    # This also keeps astropy from fetching a name that looks like a URL.
    if not is_fits(path):
        raise ValueError(f"{path} is not a FITS file, or is cut short. Check the path.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="astropy")
        try:
            count, _ = extent_of(path, _is_compressed(path))
            with Path(path).open("rb") as file, fits.open(file, memmap=False) as hdus:
                found = [hdus[index] for index in range(count)]
                for table in tables_of(found):
                    _name_columns_apart(table)
                yield found
        except (OSError, EOFError, zlib.error, fits.VerifyError, *_BAD_HEADER) as error:
            raise _damaged(path, error) from None


def table_data(path: StrPath, table: Table) -> "fits.FITS_rec":
    check_stated_size(path, table)
    try:
        if "DATASUM" in table.header and not table.verify_datasum():
            raise ValueError("its DATASUM fails")
        table.header.remove("DATASUM", ignore_missing=True)  # once is enough
        data = table.data
    except (TypeError, ValueError) as error:
        raise _damaged(path, error) from None
    if data is None or (data.dtype.names and len(data) != table.header["NAXIS2"]):
        raise _damaged(path, "rows are missing")
    return data


def tables_of(hdus: Hdus) -> list[Table]:
    return [hdu for hdu in hdus if hdu.header.get("XTENSION") in ("BINTABLE", "TABLE")]


def chosen_table(path: StrPath, hdus: Hdus, hdu: Key) -> Table:
    if isinstance(hdu, str):
        table = next((h for h in hdus if h.name.upper() == hdu.strip().upper()), None)
    else:
        table = hdus[hdu] if -len(hdus) <= hdu < len(hdus) else None
    if table not in tables_of(hdus):
        names = [table.name.lower() for table in tables_of(hdus)]
        raise ValueError(f"{path} has no table hdu={hdu!r}. {suggestion(hdu, names)}")
    return table


def column_index(path: StrPath, names: list[str], column: Key) -> int:
    lower = [name.lower() for name in names]
    if isinstance(column, str) and column.lower() in lower:
        return lower.index(column.lower())
    if not isinstance(column, str) and column in range(len(names)):
        return int(column)
    raise ValueError(f"{path} has no column {column!r}. It has {', '.join(names)}.")
