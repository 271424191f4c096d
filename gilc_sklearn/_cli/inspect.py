"""`gilc inspect`: what a file holds, as this package reads it."""

import zipfile
from argparse import Namespace
from pathlib import Path

import numpy as np

from .._estimators.pipeline import frame_of
from .._files.alm_tables import holds_alms
from .._files.car_image import projected_image
from .._files.find_maps import map_in
from .._files.fits_file import is_fits, open_fits, tables_of
from .._files.positions import has_positions, read_positions
from .._files.read_maps import plan_sky
from .._files.read_responses import read_bandpass, read_beam
from .._files.text import read_table
from .._instrument.units import canonical_unit
from .._pixels import Healpix
from .._runs.outputs import settings_of
from .._runs.run_file import read_run_file
from .._saving.archive import load_pipeline
from .._sphere.windows import fwhm_of
from .._tables import format_table


def _unit(stated: str | None) -> str:
    try:
        return canonical_unit(stated)
    except ValueError:
        return f"{stated} (unknown)" if stated else "none"


def _map(path: Path, hdu: int | str | None) -> str:
    with open_fits(path) as hdus:
        table, rows = map_in(path, hdus, hdu), []
        for index, name in enumerate(table.names):
            # The statistics do not depend on the ordering, which may be missing.
            values = table.read(index, "ring", np.dtype(float))
            good = values[np.isfinite(values)]
            spread = (good.min(), good.max(), good.std()) if good.size else "---"
            rows.append(
                [name, _unit(table.unit(index)), values.size - good.size, *spread]
            )
        stated = {
            **(
                {"ORDERING": table.keyword("ORDERING")}
                if isinstance(table.pixels, Healpix)
                else {}
            ),
            "COORDSYS": table.coordinates,
            "POLCCONV": table.pol_convention,
            "FREQ": table.frequency(0),
        }
        facts = "".join(
            f", {key} {value or 'missing'}" for key, value in stated.items()
        )
    kind = "Map"
    if isinstance(table.pixels, Healpix):
        extent = "Partial" if getattr(table, "is_partial", False) else "Full"
        kind = f"{extent}-sky HEALPix map"
    header = ["column", "unit", "bad pixels", "min", "max", "rms"]
    return f"{kind}: {table.pixels}{facts}\n{format_table(header, rows)}"


def _beam(path: Path, hdu: int | str | None) -> str:
    beam = read_beam(path, hdu=hdu)
    if beam[:3].max() <= 0.5:
        knee = np.argmax(beam > 0.5)
        return f"Transfer function to ℓ = {beam.size - 1}, over a half from ℓ = {knee}"
    text = f"Beam to ℓ = {beam.size - 1}, b_0 = {beam[0]:.6g}, sum {beam.sum():.8g}"
    if beam[2:].min() < 0.5:
        text += f", FWHM about {fwhm_of(beam):.3g}′"
    return text


def _bandpass(path: Path, hdu: int | str | None) -> str:
    ghz, transmission = read_bandpass(path, hdu=hdu)
    centre = np.trapezoid(ghz * transmission, ghz) / np.trapezoid(transmission, ghz)
    return (
        f"Bandpass of {ghz.size} samples from {ghz.min():.6g} to {ghz.max():.6g} GHz, "
        f"centred on {centre:.6g}"
    )


def _fits(path: Path, hdu: int | str | None) -> str:
    with open_fits(path) as hdus:
        tables = tables_of(hdus)
        is_map = (
            not tables
            or projected_image(hdus, None) is not None
            or any(
                key in t.header
                for t in tables
                for key in ("NSIDE", "ORDERING", "PIXTYPE")
            )
        )
        names = [table.name or str(hdus.index(table)) for table in tables]
        if tables and holds_alms(tables[0]):
            found = map_in(path, hdus, hdu)
            return f"{len(found.names)} table(s) of {found.pixels}"
    if hdu is None and len(names) > 1 and not is_map:
        return f"{len(names)} tables. Choose one with --hdu: {', '.join(names)}"
    problems = []
    for describe in (_map,) if is_map and hdu is None else (_bandpass, _beam, _map):
        try:
            return describe(path, hdu)
        except ValueError as error:
            problems.append(str(error))
    raise ValueError("\n".join(dict.fromkeys(problems)))


def _run_file(path: Path) -> str:
    run = read_run_file(path)
    instrument = run.instrument()
    sources, _ = plan_sky(run.each("map"), instrument, **run.reading_options())
    rows = [
        [
            name,
            ghz,
            source.pixels,
            unit,
            source.factors[0],
            Path(source.path).name,
        ]
        for name, ghz, unit, source in zip(
            instrument.names,
            instrument.frequencies,
            instrument.units,
            sources,
            strict=True,
        )
    ]
    table = format_table(
        ["channel", "GHz", "pixels", "unit", "per file unit", "file"], rows
    )
    return f"Run file {run.general.get('title', '')!r}, with {run.parameters}\n{table}"


def _pipeline(path: Path) -> str:
    pipeline = load_pipeline(path)
    frame = frame_of(pipeline)
    lines = [f"Fitted pipeline: {frame!r}", f"channels: {', '.join(frame.names)}"]
    return "\n".join(lines + [f"{k} = {v}" for k, v in settings_of(pipeline).items()])


def inspect(args: Namespace, warnings: list[str]) -> None:
    path, hdu = args.file, int(args.hdu) if (args.hdu or "").isdigit() else args.hdu
    if is_fits(path) or ".fits" in path.suffixes:
        print(_fits(path, hdu))
    elif path.suffix == ".gilc" or zipfile.is_zipfile(path):
        print(_pipeline(path))
    elif path.suffix.lower() == ".toml":
        print(_run_file(path))
    elif has_positions(path):
        print(f"Catalogue of {len(read_positions(path, 'C'))} sources")
    else:
        table = read_table(path)
        is_beam = len(table) == 1 or (
            table[0, 0] in (0, 1, 2) and table[0, 1] == table[0, 0] + 1
        )
        print((_beam if is_beam else _bandpass)(path, None))
