"""Text as editors and spreadsheets save it."""

import codecs
import math
import re
from collections import Counter
from pathlib import Path

import numpy as np

from .._typing import StrPath

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BAD_CELL = r"#?n/?a|null|none|[-?*.]+|[-+]?[\d.].*"
_LARGEST = 2**27  # bytes; far above any beam, bandpass or run file


def read_text(path: StrPath, words_matter: bool) -> str:
    """Decode a file. An unmarked legacy encoding is refused if its `words_matter`."""
    if Path(path).stat().st_size > _LARGEST:
        raise ValueError(f"{path} is too large to be a text table or a run file.")
    raw = Path(path).read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding, "strict" if words_matter else "replace")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise ValueError(
            f"{path}, line {line}, is not valid {encoding}. Save the file as UTF-8."
        ) from None
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


def _fields(line: str) -> list[str]:
    line = re.sub(r"[\"']", "", line).replace("\N{MINUS SIGN}", "-").strip()
    spaced = line.split()
    # Where something else parts the columns, a comma within a number is a decimal one.
    if ";" in line or (
        len(spaced) > 1
        and not any(w[0] == "," or w[-1] == "," or w.count(",") > 1 for w in spaced)
    ):
        line = line.replace(",", ".")
    return re.split(r"\s*[,;|]\s*|\s+", line.strip(",;| \t"))


def _numbers(fields: list[str]) -> list[float] | None:
    try:  # Fortran writes exponents with a D
        return [float(field.lower().replace("d", "e")) for field in fields]
    except ValueError:
        return None


def _is_title(fields: list[str]) -> bool:
    # A title may start with a number, but a damaged row is nearly all numbers.
    numeric = [_numbers([field]) is not None for field in fields]
    return 2 * sum(numeric) < len(fields) or not numeric[0]


def _is_damaged_row(fields: list[str], above: list[str] | None, width: int) -> bool:
    """Tell a first row with one bad cell from a title just above the numbers."""
    words = [field for field in fields if _numbers([field]) is None]
    if len(fields) != width or len(words) != 1 or width == 1:
        return False
    has_header = (
        above is not None
        and len(above) == width
        and not any(_numbers([f]) for f in above)
    )
    return has_header or re.fullmatch(_BAD_CELL, words[0].lower()) is not None


def read_table(path: StrPath) -> np.ndarray:
    """Return the numbers of a text table as (column, row)."""
    lines = [
        (number, line, fields)
        for number, line in enumerate(read_text(path, False).split("\n"), start=1)
        if (fields := _fields(re.split(r"#(?!N/A)|[%!]", line)[0])) != [""]
    ]
    first = next(
        (i for i, (*_, fields) in enumerate(lines) if not _is_title(fields)), len(lines)
    )
    if len(lines) - first < 2:
        raise ValueError(f"{path} holds no table of numbers.")
    ((width, _),) = Counter(len(fields) for *_, fields in lines[first:]).most_common(1)
    above = lines[first - 2][2] if first > 1 else None
    if first and _is_damaged_row(lines[first - 1][2], above, width):
        first -= 1
    rows = []
    for number, line, fields in lines[first:]:
        values = _numbers(fields)
        if (
            values is None
            or len(values) != width
            or not all(map(math.isfinite, values))
        ):
            raise ValueError(
                f"{path}, line {number}: expected {width} finite numbers, but found "
                f"{line.strip()[:60]!r}. Mend the line, or start it with # to skip it."
            )
        rows.append(values)
    return np.array(rows).T


def by_multipole(path: StrPath, ell: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return values from ℓ = 0. Those below a table's first are its first."""
    if ell[0] not in (0, 1, 2) or not np.array_equal(ell, ell[0] + np.arange(ell.size)):
        raise ValueError(
            f"The column of ℓ in {path} must count the multipoles one by one from 0, 1 "
            "or 2. Check the columns and the decimal mark, or interpolate the table."
        )
    return values[..., np.maximum(np.arange(-int(ell[0]), ell.size), 0)]
