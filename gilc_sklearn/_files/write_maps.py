"""Maps to HEALPix FITS files that say what they hold."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .._instrument.instrument import Instrument
from .._pixels import Harmonic, Healpix, describe
from .._pixels.wcs import Wcs
from .._skies import STOKES, SkyLike, shape_of
from .._skies.maps import Map
from .._version import __version__
from .fits_file import Hdus

UNSEEN = -1.6375e30
_MAX_COLUMNS = 999  # a limit of the FITS standard


@dataclass(frozen=True)
class Heading:
    """What the header says of one map."""

    name: str
    unit: str = ""
    frequency: float | None = None
    fwhm: float | None = None


def header_text(text: str) -> str:
    """Escape, as JSON does, what a FITS card cannot hold."""
    # astropy misreads a quote before a slash, and a final & as a continuation.
    escaped = json.dumps(text)[1:-1].replace("\x7f", "\\u007f")
    # A card's reader also drops spaces at the ends.
    return re.sub(r"[& ]$|^ |'", lambda found: f"\\u{ord(found[0]):04x}", escaped)


def check_column_count(count: int) -> None:
    if count > _MAX_COLUMNS:
        raise ValueError(
            f"A FITS table holds at most {_MAX_COLUMNS} maps, not {count}. "
            "Write the channels in groups."
        )


def write_table(
    path: Path,
    headings: Sequence[Heading],
    maps: Sequence[np.ndarray],
    nest: bool,
    keywords: Mapping[str, object],
    beams: Mapping[str, np.ndarray] | None = None,
) -> None:
    from astropy.io import fits  # slow to import, and most runs need no file

    check_column_count(len(maps))
    n_pix = maps[0].size
    width = 1024 if n_pix % 1024 == 0 else 1
    names = [
        re.sub(r"[^A-Za-z0-9]+", "_", heading.name)[:60] or "MAP"
        for heading in headings
    ]
    if len({name.upper() for name in names}) < len(names):
        names = [f"{name}_{number}" for number, name in enumerate(names)]
    code = "E" if maps[0].dtype.itemsize <= 4 else "D"
    table = fits.BinTableHDU.from_columns(
        [
            fits.Column(n, f"{width}{code}", c.unit or None)
            for n, c in zip(names, headings, strict=True)
        ],
        nrows=n_pix // width,
        name="MAPS",
    )
    cards: dict[str, object] = {
        "PIXTYPE": "HEALPIX",
        "ORDERING": "NESTED" if nest else "RING",
        "NSIDE": Healpix.of(maps[0]).nside,
        "FIRSTPIX": 0,
        "LASTPIX": n_pix - 1,
        "INDXSCHM": "IMPLICIT",
        "OBJECT": "FULLSKY",
        "BAD_DATA": UNSEEN,
    }
    for number, given in enumerate(maps):
        target = table.data.field(number)
        values = np.ma.filled(given.astype(target.dtype, copy=False), np.nan)
        target[:] = np.where(np.isfinite(values), values, UNSEEN).reshape(target.shape)
    _save(path, [fits.PrimaryHDU(), table], headings, {**cards, **keywords}, beams)


def _save(
    path: Path,
    parts: Hdus,
    headings: Sequence[Heading],
    keywords: Mapping[str, object],
    beams: Mapping[str, np.ndarray] | None,
) -> None:
    """Describe the maps in the last of `parts`, and write them with their beams."""
    from astropy.io import fits

    cards: dict[str, object] = {
        "POLCCONV": "COSMO",
        "CREATOR": f"gilc-sklearn {__version__}",
    }
    for number, heading in enumerate(headings, start=1):
        cards[f"NAME{number}"] = header_text(heading.name)
        cards |= {f"FREQ{number}": heading.frequency, f"FWHM{number}": heading.fwhm}
    header = parts[-1].header
    header.update({k: v for k, v in {**keywords, **cards}.items() if v is not None})
    header.add_comment("FREQn is in GHz and FWHMn in arcmin. Text is JSON-escaped.")
    hdus = fits.HDUList(parts)
    if beams:
        windows = [fits.Column(name, "D", array=b) for name, b in beams.items()]
        hdus.append(fits.BinTableHDU.from_columns(windows, name="BEAMS"))
    hdus.writeto(path)


def _write_image(
    path: Path,
    headings: Sequence[Heading],
    maps: np.ndarray,
    wcs: Wcs,
    keywords: Mapping[str, object],
    beams: Mapping[str, np.ndarray] | None,
) -> None:
    from astropy.io import fits  # slow to import, and most runs need no file

    check_column_count(len(headings))
    image = fits.PrimaryHDU(maps, wcs.to_header())
    units = {f"UNIT{n}": heading.unit or None for n, heading in enumerate(headings, 1)}
    if len(set(units.values())) == 1:  # where other programs look for it
        units["BUNIT"] = units["UNIT1"]
    _save(path, [image], headings, {**units, **keywords}, beams)


def channel_headings(instrument: Instrument) -> list[Heading]:
    parts = instrument.names, instrument.units, instrument.frequencies, instrument.beams
    return [
        Heading(name, unit, ghz, beam if isinstance(beam, float) else None)
        for name, unit, ghz, beam in zip(*parts, strict=True)
    ]


def write_channels(
    path: Path,
    headings: Sequence[Heading],
    sky: SkyLike,
    channels: Iterable[Map],
    keywords: Mapping[str, object],
    beams: Mapping[str, np.ndarray],
) -> None:
    """Write the `channels` of one sky, with a column for each of their Stokes maps."""
    suffixes: dict[tuple[int, ...], list[str]] = {(): [""]}
    suffixes |= {(len(s),): [f"_{name}" for name in s] for s in STOKES.values()}
    shape = shape_of(sky)
    if len(shape) < 2 or shape[0] != len(headings) or shape[1:-1] not in suffixes:
        raise ValueError(
            f"The maps have the shape {shape}, but must be one sky of "
            f"{len(headings)} channels. Write several skies one at a time."
        )
    first, *others = channels = list(channels)
    if any(other.pixels != first.pixels for other in others):
        raise ValueError(
            "One file holds one set of pixels, but the channels have "
            f"{describe([each.pixels for each in channels])}. Write them apart."
        )
    columns = [
        replace(heading, name=heading.name + suffix)
        for heading in headings
        for suffix in suffixes[shape[1:-1]]
    ]
    if isinstance(first.pixels, Healpix):
        maps = [row for each in channels for row in np.ma.atleast_2d(each.values)]
        write_table(path, columns, maps, first.pixels.nest, keywords, beams)
    elif isinstance(first.pixels, Harmonic):
        raise ValueError("write_sky writes maps. For a_ℓm, use healpy.write_alm.")
    else:
        # The axes are what says a CAR map's coordinates.
        stated = str(keywords.get("COORDSYS") or first.coordinates)
        system = {"FK4": "B"}.get(stated, stated)
        images = first.pixels.shaped(
            np.array([each.values for each in channels]), system
        )
        wcs = getattr(sky[0] if system == first.coordinates else images, "wcs", None)
        _write_image(path, columns, np.asarray(images), wcs, keywords, beams)
