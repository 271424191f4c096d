"""A catalogue in any of the forms that archives and spreadsheets save, as a table."""

import csv
import io
import re
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from .._limits import MAX_SOURCES
from .._typing import StrPath
from .fits_file import check_stated_size, is_fits, open_fits, table_data, tables_of
from .text import read_text

if TYPE_CHECKING:
    from astropy.table import Table

_SEPARATORS = ("\t", ";", "|", ",", " ")
_LONGEST_PREAMBLE = 2000  # lines; VizieR describes every column before the table
# Text whose layout astropy knows, by what it holds.
_SIGNATURES = {
    r"\A# %ECSV": "ecsv",
    r"(?m)^Byte-by-byte": "cds",
    r"\A(\\.*\n|\s*\n)*(\|.*\|\s*\n){2}": "ipac",
}
Wanted = Callable[[list[str]], bool]  # says whether these column names hold positions


def _check_length(path: StrPath, count: int) -> None:
    if count > MAX_SOURCES:
        raise ValueError(
            f"{path} has {count} rows, and at most {MAX_SOURCES} are read. Keep the "
            "bright sources."
        )


def _from_fits(path: StrPath, wanted: Wanted) -> "Table | None":
    from astropy.table import Table

    with open_fits(path) as hdus:
        for found in (each for each in tables_of(hdus) if wanted(each.columns.names)):
            check_stated_size(path, found)
            _check_length(path, found.header["NAXIS2"])
            data, table = table_data(path, found), Table()
            for column in (c for c in found.columns if data[c.name].ndim == 1):
                table[column.name] = np.asarray(data[column.name])
                table[column.name].meta["unit"] = column.unit
            for key in ("RADESYS", "RADECSYS", "EQUINOX"):
                table.meta[key] = found.header.get(key, hdus[0].header.get(key))
            return table
    return None


def _from_votable(path: StrPath, text: str, wanted: Wanted) -> "Table | None":
    from astropy.io import votable

    if re.search(r"<(\w+:)?STREAM[^>]*href|<!ENTITY", text):
        raise ValueError(
            f"{path} points to data elsewhere, which is never fetched. Save it with "
            "its rows."
        )
    # astropy would set aside as many rows as the file claims.
    text = re.sub(
        r"""\snrows\s*=\s*["'][^"']*["']|(?<=<\?xml)[^>]*(?=\?>)""",
        lambda m: "" if "nrows" in m[0] else ' version="1.0"',
        text,
    )
    document = votable.parse(io.BytesIO(text.encode()), verify="ignore")
    for found in document.iter_tables():
        if wanted([field.name for field in found.fields]):
            table = found.to_table(use_names_over_ids=True)
            frames = {frame.ID: frame for frame in document.iter_coosys()}
            only = next(iter(frames.values())) if len(frames) == 1 else None
            for field in found.fields:
                if (frame := frames.get(field.ref, only)) is None:
                    continue
                system = str(frame.system).removeprefix("eq_")
                table[field.name].meta.update(RADESYS=system, EQUINOX=frame.equinox)
            return table
    return None


def _rows(lines: list[str], separator: str) -> list[list[str]]:
    lines = [line.strip() for line in lines] if separator == " " else lines
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return [[cell.strip() for cell in row] for row in reader]


def _from_spreadsheet(path: StrPath, text: str, wanted: Wanted) -> "Table | None":
    """Take the first line that names positions, under any separator, for the header."""
    from astropy.table import Table

    lines = text.split("\n")
    headers = (
        (number, separator, names)
        for number, line in enumerate(lines[:_LONGEST_PREAMBLE])
        for separator in _SEPARATORS
        if wanted(
            names := _rows([line.lstrip("#").strip(" ")], separator)[0]
            if line.strip("# ")
            else []
        )
    )
    # A comment may name the columns too, and a plain line goes before it.
    if not (
        found := sorted(
            headers,
            key=lambda h: (lines[h[0]][0] == "#", -h[0] * (lines[h[0]][0] == "#")),
        )
    ):
        return None
    number, separator, names = found[0]
    body = [
        line
        for line in lines[number + 1 :]
        if line.strip(f" \t{separator}") and line[0] != "#"
    ]
    body = [line for line in body if line.strip(f"-= \t{separator}")]
    rows = _rows(body, separator)
    for row in (
        row
        for row in rows
        if any(row[len(names) :]) or (separator == " " and len(row) < len(names))
    ):
        raise ValueError(
            f"{path} has {len(names)} column names, but a row of {len(row)} cells: "
            f"{separator.join(row)[:60]!r}. Save it as CSV, with such cells in quotes."
        )
    rows = [row + [""] * (len(names) - len(row)) for row in rows]
    units = (
        rows.pop(0)
        if rows and not any(re.fullmatch(r"[-+]?[\d.,]+.*", cell) for cell in rows[0])
        else [""] * len(names)
    )
    table, preamble = Table(), "\n".join(lines[:number])
    # VizieR states the frame in a comment, and people the equinox in a title.
    years = set(
        re.findall(r"(?i)(?:eq_FK[45]|equinox)\W*[BJ]?(\d{4}(?:\.\d+)?)", preamble)
    )
    table.meta["EQUINOX"] = years.pop() if len(years) == 1 else None
    for index, name in enumerate(names):
        if name and name not in table.colnames:
            table[name] = np.array([row[index] for row in rows], str)
            table[name].meta["unit"] = units[index]
    return table


def read_catalogue(path: StrPath, wanted: Wanted) -> "Table | None":
    """Return the first table whose columns are `wanted`, or None."""
    from astropy.io import ascii as text_tables

    if is_fits(path):
        return _from_fits(path, wanted)
    text = read_text(path, words_matter=False)
    _check_length(path, text.count("\n"))
    layout = next(
        (name for mark, name in _SIGNATURES.items() if re.search(mark, text[:100_000])),
        None,
    )
    is_xml = text.lstrip().startswith("<")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="astropy")
            if is_xml:
                return _from_votable(path, text, wanted)
            if layout is None:
                return _from_spreadsheet(path, text, wanted)
            table = text_tables.read(text.split("\n"), format=layout, guess=False)
            stated = table.meta.get("keywords", {}) if layout == "ipac" else {}
            table.meta.update({key: entry["value"] for key, entry in stated.items()})
            return table if wanted(table.colnames) else None
    except Exception as error:  # parsers raise nearly any kind
        if str(path) in str(error):
            raise
        kind = "VOTable" if is_xml else "table of text"
        raise ValueError(f"{path} is damaged, or is no {kind} ({error}).") from None
