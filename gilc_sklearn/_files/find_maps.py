"""Finding the maps in a FITS file, and the columns that hold each Stokes parameter."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TypeAlias, cast

from .._typing import Key, StrPath
from .alm_tables import AlmTables, holds_alms
from .car_image import CarImage, projected_image
from .fits_file import Hdus, chosen_table, open_fits, tables_of
from .healpix_table import HealpixTable
from .map_file import MapFile
from .map_parts import WEIGHTS, Gathered, Part, StokesFiles, Unweighted

Columns: TypeAlias = Key | Sequence[Key]  # with polarisation, one for each Stokes map

_STOKES_NAMES = {
    "I": r"I|T|I_?STOKES|STOKES_?I|TEMPERATURE|INTENSITY|SIGNAL|I_ML",
    "Q": r"Q|Q_?STOKES|STOKES_?Q|Q[_-]POLARI[SZ]ATION|Q_ML",
    "U": r"U|U_?STOKES|STOKES_?U|U[_-]POLARI[SZ]ATION|U_ML",
}
NOISE_NAMES = r"(\w*_)?(COV|I?VAR|VARIANCE|COVARIANCE)"
_OTHER_NAMES = r"(\w*_)?(N?HITS?|N_?OBS|S?ERROR|ERR|RMS|SIGMA|WEIGHTS?|MASK)"


def _role(name: str) -> str | None:
    """Return the Stokes parameter or the weight that a name stands for."""
    name = name.strip().upper()
    letters = (s for s, pattern in _STOKES_NAMES.items() if re.fullmatch(pattern, name))
    return name if name in WEIGHTS else next(letters, None)


def _one_hdu(path: StrPath, hdus: Hdus, hdu: Key | None) -> MapFile:
    if (image := projected_image(hdus, hdu)) is not None:
        return CarImage(path, hdus, image)
    tables = tables_of(hdus) if hdu is None else [chosen_table(path, hdus, hdu)]
    if tables and holds_alms(tables[0]):
        return AlmTables(path, hdus, list(filter(holds_alms, tables)))
    return HealpixTable(path, hdus, hdu)


def _by_extension(path: StrPath, hdus: Hdus) -> dict[str, Part]:
    """Return the extensions that are each named for a Stokes map or a weight."""
    numbers: dict[str, int] = {}
    for number, found in enumerate(hdus):
        labels = (found.header.get(key, "") for key in ("POLTYPE", "WTYPE", "EXTNAME"))
        if found.header["NAXIS"] and (
            role := next(filter(None, map(_role, map(str, labels))), None)
        ):
            numbers.setdefault(role, number)
    if len(numbers) < 2:
        return {}
    tables = {role: _one_hdu(path, hdus, number) for role, number in numbers.items()}
    if any(isinstance(table, AlmTables) for table in tables.values()):
        return {}
    return {role: (table, _named(table, "I") or 0) for role, table in tables.items()}


def map_in(path: StrPath, hdus: Hdus, hdu: Key | None = None) -> MapFile:
    """Return a file's maps as they are meant, with any weights divided out."""
    table, parts = _one_hdu(path, hdus, hdu), _by_extension(path, hdus)
    is_weighted = table.keyword("WEIGHTED").upper() in ("T", "TRUE")
    if (
        hdu is not None
        and is_weighted
        and not any(table.shares_hdu(parts[s][0]) for s in "IQU" if s in parts)
    ):
        is_weighted = not parts  # the weights themselves were asked for
    if is_weighted and not parts:
        parts = {
            r: (table, c) for c, name in enumerate(table.names) if (r := _role(name))
        }
    maps = {letter: parts[letter] for letter in "IQU" if letter in parts}
    if is_weighted:
        return Unweighted(maps or {"I": (table, 0)}, parts)
    if hdu is None and len(maps) > 1:
        return Gathered(list(maps.values()), list(maps))
    return table


@contextmanager
def open_maps(path: StrPath, hdu: Key | None, stokes: str) -> Iterator[MapFile]:
    """Open one file, or a channel's file for each of `stokes`."""
    paths = list(path) if isinstance(path, StokesFiles) else [path]
    if isinstance(path, StokesFiles) and len(paths) != len(stokes):
        raise ValueError(
            f"A channel has {len(paths)} files, {path.name}, but its Stokes maps are "
            f"{', '.join(stokes)}. Give one for each, in that order, or change fields."
        )
    with ExitStack() as stack:
        tables = [
            map_in(each, stack.enter_context(open_fits(each)), hdu) for each in paths
        ]
        if len(tables) == 1:
            yield tables[0]
            return
        parts = [
            (t, _own_column(t, letter))
            for t, letter in zip(tables, stokes, strict=True)
        ]
        yield Gathered(parts, stokes)


def _own_column(table: MapFile, letter: str) -> int:
    """Find a Stokes map in a file that is said to hold it, unless it holds another."""
    if (marked := _role(table.keyword("POLTYPE"))) not in (None, letter):
        raise ValueError(
            f"{table.path} is given for {letter}, but its POLTYPE says {marked}. List "
            "a channel's files in the order I, Q, U."
        )
    if table.stokes is None and all(_named(table, s) is None for s in "QU"):
        return find_columns(table, None, "I")[0]  # writers call any lone column T
    if table.stokes is None and _named(table, letter) is None:
        raise ValueError(
            f"{table.path} is given for {letter}, but holds {', '.join(table.names)}. "
            "List a channel's files in the order I, Q, U."
        )
    return find_columns(table, None, letter)[0]


def _named(table: MapFile, stokes: str) -> int | None:
    matches = (
        re.fullmatch(_STOKES_NAMES[stokes], name.upper()) for name in table.names
    )
    return next((index for index, match in enumerate(matches) if match), None)


def find_columns(
    table: MapFile,
    given: Columns | None,
    stokes: str,
    slot: int = 0,
    n_slots: int = 1,
    of_noise: bool = False,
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
    if table.stokes is not None:
        planes = [
            [n for n, s in enumerate(table.stokes) if s == letter] for letter in stokes
        ]
        if any(len(each) != n_slots for each in planes):
            raise ValueError(
                f"{table.path} holds the Stokes maps {', '.join(table.stokes)}, not "
                f"{', '.join(stokes)} for {n_slots} channel(s). Check fields, or pick "
                "planes with columns= (column in a run file)."
            )
        return [each[slot] for each in planes]
    in_turn = list(range(slot * len(stokes), (slot + 1) * len(stokes)))
    if len({table.frequency(c) for c in in_turn if c < len(table.names)}) > 1:
        raise ValueError(
            f"The maps in {table.path} are at different frequencies, so they are not "
            f"one channel's {', '.join(stokes)}. Check fields and the channels."
        )
    if table.is_ours and len(table.names) == n_slots * len(stokes):
        return in_turn
    named = [_named(table, name) for name in stokes]
    if n_slots == 1 and None not in named:
        return [index for index in named if index is not None]
    # Without a U beside it, Q may be the name of a band.
    holds_stokes = None not in (_named(table, "Q"), _named(table, "U"))
    # One column of hits may be a mask, but beside a map it is no Q, U or channel.
    holds_extras = (
        len(table.names) > 1
        and not of_noise
        and any(
            re.fullmatch(f"{NOISE_NAMES}|{_OTHER_NAMES}", name.upper())
            for name in table.names
        )
    )
    if len(table.names) == n_slots * len(stokes) and not (holds_stokes or holds_extras):
        return in_turn
    raise ValueError(
        f"{table.path} has the columns {', '.join(table.names)}, and it is not clear "
        f"which hold {', '.join(stokes)} for {n_slots} channel(s). Name them with "
        "columns= (column in a run file)."
    )
