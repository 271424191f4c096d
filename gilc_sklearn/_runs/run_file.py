"""The TOML file of `gilc run`, and what it describes."""

import re
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._checks import check_integer, suggestion
from .._files.map_parts import StokesFiles
from .._files.read_responses import read_bandpass, read_beam
from .._files.text import read_text
from .._instrument.emission import Emission
from .._instrument.filters import ModeCut
from .._instrument.instrument import Instrument, conversion
from .._instrument.units import canonical_unit
from .._limits import MAX_NESTING
from .._typing import StrPath
from .run_keys import KEYS, checked_table


def known_keys(table: dict[str, Any], where: str, *known: str) -> dict[str, Any]:
    """Return a copy of an inline table, which must hold no other keys."""
    for key in table.keys() - known:
        raise ValueError(
            f"The key {key!r} in {where} is unknown. {suggestion(key, known)}"
        )
    return dict(table)


def _laws(value: object) -> object:
    if isinstance(value, list):
        return list(map(_laws, value))
    if not isinstance(value, dict):
        return value
    if value.keys() <= set("TEB"):
        return {field: _laws(entry) for field, entry in value.items()}
    parameters = known_keys(
        value, "deproject", "name", "beta", "temperature", "pivot", "residual"
    )
    return Emission(parameters.pop("name", ""), **parameters)


def is_input(path: Path, inputs: list[Path]) -> bool:
    return any(path.samefile(other) for other in inputs if other.exists())


def check_not_inputs(outputs: list[Path], inputs: list[Path]) -> None:
    for output in outputs:
        if output.exists() and is_input(output, inputs):
            raise ValueError(
                f"{output} is an input, and is never replaced. Write elsewhere."
            )


def _with_preset(table: object, preset: str | None, unit: str) -> object:
    """Fill in what a channel leaves out, from the preset's channel of that name."""
    if preset is None or not isinstance(table, dict) or "name" not in table:
        return table
    known = Instrument.preset(preset)
    if table["name"] not in known.names:
        if "frequency" in table:
            return table
        hint = suggestion(table["name"], known.names)
        raise ValueError(f"The preset has no channel {table['name']!r}. {hint}")
    index = known.names.index(table["name"])
    values: dict[str, Any] = {
        "frequency": known.frequencies,
        "beam": known.beams,
        "depth": known.depths,
    }
    filled = {key: float(v[index]) for key, v in values.items() if v is not None}
    filled["depth"] /= conversion(known, index, canonical_unit(table.get("unit", unit)))
    return filled | table


def _components(
    tables: list[object], cmb: bool, folder: Path
) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {"cmb": {"preserve": "cmb"}} if cmb else {}
    for number, table in enumerate(tables, start=1):
        options = checked_table(table, "components", f"component {number}", folder)
        name = options.pop("name")
        if name in found or not re.fullmatch(r"\w[\w-]*", name):
            raise ValueError(
                f"The name {name!r} of component {number} is that of its file. Make it "
                "unlike the others, and of letters, digits, - and _."
            )
        found[name] = {key: _laws(value) for key, value in options.items()}
        if "deproject" in options:
            found[name]["deproject"] = tuple(found[name]["deproject"])
    return found


@dataclass(frozen=True)
class RunFile:
    general: dict[str, Any]
    output: dict[str, Any]
    channels: list[dict[str, Any]]
    mask: dict[str, Any] | None
    sources: dict[str, Any] | None
    parameters: dict[str, Any]  # for make_gilc
    components: dict[str, dict[str, Any]]  # for make_ilc, by the name of the output
    tensor_ratio: dict[str, Any] | None
    tiles: dict[str, Any] | None

    def inputs(self) -> list[Path]:
        tables = [*self.channels, self.mask or {}, self.sources or {}, self.parameters]
        tables.append(self.tensor_ratio or {})
        values = [value for table in tables for value in table.values()]
        flat = [
            p for v in values for p in (v if isinstance(v, list | StokesFiles) else [v])
        ]
        return list(dict.fromkeys(path for path in flat if isinstance(path, Path)))

    def check_not_inputs(self, outputs: list[Path], own: Path) -> None:
        check_not_inputs(outputs, [own, *self.inputs()])

    def each(self, key: str, default: object = None) -> list[Any]:
        return [channel.get(key, default) for channel in self.channels]

    def all_or_none(self, key: str) -> list[Any] | None:
        values = self.each(key)
        if None not in values:
            return values
        if any(value is not None for value in values):
            raise ValueError(
                f"Channel {values.index(None) + 1} of the run file has no {key}, but "
                "others do. Give it to every channel or to none."
            )
        return None

    def _depths(self, key: str) -> list[float] | None:
        """A channel with a noise map needs none, and the instrument then has none."""
        maps = {"variance", "rms", "inverse_variance"}
        if any(
            key not in channel and maps & channel.keys() for channel in self.channels
        ):
            return None
        return self.all_or_none(key)

    def instrument(self) -> Instrument:
        named = any("name" in channel for channel in self.channels)
        errors = self.each(
            "calibration_error", self.general.get("calibration_errors", 0)
        )
        return Instrument(
            self.each("frequency"),
            [
                read_beam(c["beam"], hdu=c.get("beam_hdu"), column=c.get("beam_column"))
                if isinstance(c["beam"], Path)
                else c["beam"]
                for c in self.channels
            ],
            self._depths("depth"),
            self.each("unit", self.general.get("unit", "uK_CMB")),
            [c.get("name", f"{c['frequency']:g}GHz") for c in self.channels]
            if named
            else None,
            [
                read_bandpass(
                    c["bandpass"],
                    hdu=c.get("bandpass_hdu"),
                    column=c.get("bandpass_column"),
                    radiometer=c.get("radiometer"),
                )
                if "bandpass" in c
                else None
                for c in self.channels
            ],
            pol_depths=self._depths("pol_depth"),
            calibration_errors=errors if any(errors) else None,
            rj_convention=self.general.get("rj_convention", "bandpass"),
            transfers=[
                read_beam(
                    c["transfer"],
                    hdu=c.get("transfer_hdu"),
                    column=c.get("transfer_column"),
                )
                if "transfer" in c
                else None
                for c in self.channels
            ],
            ell_ranges=self.each("ell_range"),
            mode_cuts=[
                ModeCut(**known_keys(cut, "mode_cut", "lx", "ly", "m"))
                for cut in self.each("mode_cut", {})
            ],
        )

    @property
    def systems_differ(self) -> bool:
        return "rotate_to" in self.parameters or any(self.each("coordinates"))

    def reading_options(self) -> dict[str, Any]:
        """Return the arguments of `read_sky` for the channels' maps."""
        return {
            "fields": self.parameters.get("fields", "T"),
            "units": self.each("file_unit"),
            "columns": self.each("column"),
            "ordering": self.each("ordering"),
            "hdu": self.each("hdu"),
            "pol_convention": self.each("pol_convention"),
            "coordinates": "each"
            if self.systems_differ
            else self.general.get("coordinates"),
            "frequencies": self.each("file_frequency"),
            "blank": self.each("blank"),
        }


def _is_nested_beyond(value: object, depth: int) -> bool:
    inner = list(value.values()) if isinstance(value, dict) else value
    return isinstance(inner, list) and (
        not depth or any(_is_nested_beyond(v, depth - 1) for v in inner)
    )


def _parsed(text: str) -> dict[str, Any]:
    with suppress(RecursionError):
        if not _is_nested_beyond(document := tomllib.loads(text), MAX_NESTING):
            return document
    raise ValueError(f"Its lists and tables are nested more than {MAX_NESTING} deep.")


def read_run_file(path: StrPath) -> RunFile:
    text, folder = read_text(path, words_matter=True), Path(path).parent
    try:
        general = checked_table(_parsed(text), "", "the top level", folder)
        preset = general.get("preset"), general.get("unit", "uK_CMB")
        listed = general.pop("components", [])
        channels = [
            checked_table(
                _with_preset(table, *preset), "channels", f"channel {number}", folder
            )
            for number, table in enumerate(general.pop("channels"), start=1)
        ]
        tables = {
            name: checked_table(general.pop(name), name, f"[{name}]", folder)
            for name in KEYS
            if name in general
        }
        output, mask = tables.pop("output"), tables.pop("mask", None)
        sources, ratio = tables.pop("sources", None), tables.pop("tensor_ratio", None)
        tiles = tables.pop("tiles", None)
        check_integer("errors in [output]", output.get("errors", 0), 0)
        components = _components(listed, output.get("cmb", False), folder)
        parameters = {
            key: value for table in tables.values() for key, value in table.items()
        }
        if "adaptive" in general:
            parameters["adaptive"] = general["adaptive"]
        if "deproject" in parameters:
            parameters["deproject"] = _laws(parameters["deproject"])
        if parameters.get("weighting") == "none":  # TOML has no null
            parameters["weighting"] = None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}. Titles need a # before them, numbers "
            "a decimal point, and Windows paths 'single quotes'."
        ) from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return RunFile(
        general, output, channels, mask, sources, parameters, components, ratio, tiles
    )
