"""The TOML file of `gilc run`: its keys, and what they describe."""

import os
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._checks import suggestion
from .._files.read_responses import read_bandpass, read_beam
from .._files.text import read_text
from .._instrument.emission import Emission
from .._instrument.instrument import Instrument
from .._typing import StrPath

_NUMBER, _LABEL = (int, float), (int, str)
_TABLE_OPTIONS = {"column": _LABEL, "hdu": _LABEL, "ordering": (str,)}
_KEYS: dict[str, dict[str, tuple[type, ...]]] = {
    "output": {"folder": (Path,), "cmb": (bool,), "pipeline": (bool,)},
    "mask": {
        "map": (Path,),
        "bit": (int,),
        "value": (int,),
        "invert": (bool,),
        "coordinates": (str,),
        **_TABLE_OPTIONS,
    },
    "sources": {"catalogue": (Path,), "radius": _NUMBER, "fill": (bool,)},
    "needlets": {
        "output_fwhm": _NUMBER,
        "lmax": (int,),
        "ell_peaks": (list,),
        "first_peak": (int,),
        "windows": (str,),
        "fields": (str,),
        "remove_dipole": (bool,),
        "dipole_mask": (Path,),
        "pixel_windows": (bool,),
        "footprints": (str,),
        "rotate_to": (str,),
        "output_pixels": (int, Path),
        "n_iter": (int,),
    },
    "covariance": {
        "ilc_bias": (*_NUMBER, list),
        "fwhm": (*_NUMBER, list),
        "weighting": (str,),
        "narrow_modes": (*_NUMBER, list),
    },
    "rank": {
        "threshold": (*_NUMBER, str, list, dict),
        "deproject": (list, str, dict),
        "nuisance": (str, dict),
        "borrow": (bool,),
        "prior": (bool,),
        "method": (str,),
    },
    "ilc": {"gain": (str,)},
    "channels": {
        **_TABLE_OPTIONS,
        **dict.fromkeys(
            (
                "frequency",
                "depth",
                "pol_depth",
                "calibration_error",
                "file_frequency",
                "blank",
            ),
            _NUMBER,
        ),
        **dict.fromkeys(("name", "unit", "file_unit", "pol_convention"), (str,)),
        **dict.fromkeys(
            (
                "map",
                "bandpass",
                "hits",
                "variance",
                "rms",
                "inverse_variance",
                "noise_spectrum",
            ),
            (Path,),
        ),
        **dict.fromkeys(
            (
                "beam_hdu",
                "bandpass_hdu",
                "hits_column",
                "beam_column",
                "bandpass_column",
            ),
            _LABEL,
        ),
        **dict.fromkeys(("column", "variance_column"), (*_LABEL, list)),
        **dict.fromkeys(("radiometer", "smoothed_noise"), (bool,)),
        **dict.fromkeys(("halves", "simulations"), (list,)),
        "beam": (*_NUMBER, Path),
        "mask": (Path,),
        "coordinates": (str,),
    },
}
_KEYS[""] = {
    **dict.fromkeys(_KEYS, (dict,)),
    **dict.fromkeys(("title", "unit", "coordinates", "rj_convention"), (str,)),
    "channels": (list,),
    "n_jobs": (int,),
    "adaptive": (bool,),
    "calibration_errors": _NUMBER,
}
_REQUIRED = {
    "": ("output", "channels"),
    "output": ("folder",),
    "mask": ("map",),
    "sources": ("catalogue",),
    "channels": ("frequency", "map", "beam"),
}
_KINDS = {
    int: "an integer",
    float: "a number",
    str: "text in quotes",
    bool: "true or false",
}
_KINDS |= {Path: "a path in quotes", list: "a list", dict: "a [table]"}


def _path(text: object, folder: Path, where: str, must_exist: bool = True) -> Path:
    if not isinstance(text, str):
        raise ValueError(f"{where} must be a path in quotes, not {text!r}.")
    path = folder / os.path.expanduser(os.path.expandvars(text))
    if must_exist and not path.is_file():
        unset = " Is the variable in it set?" if "$" in str(path) else ""
        raise ValueError(f"{where} names {path}, which is not a file.{unset}")
    return path


def _checked(table: object, section: str, where: str, folder: Path) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ValueError(f"{where} must be a table of keys, not {table!r}.")
    keys, result = _KEYS[section], {}
    for key, value in table.items():
        if key not in keys:
            homes = [
                f"under [{name}]" if name else "at the top"
                for name in _KEYS
                if key in _KEYS[name]
            ]
            hint = f"It belongs {homes[0]}." if homes else suggestion(key, keys)
            raise ValueError(f"The key {key!r} in {where} is unknown. {hint}")
        if Path in keys[key] and isinstance(value, str):
            value = _path(value, folder, f"{key} in {where}", key != "folder")
        elif type(value) not in keys[key]:
            kinds = " or ".join(_KINDS[kind] for kind in keys[key])
            raise ValueError(f"{key} in {where} must be {kinds}, not {value!r}.")
        elif key in ("halves", "simulations"):
            value = [_path(entry, folder, f"{key} in {where}") for entry in value]
        result[key] = value
    for key in _REQUIRED.get(section, ()):
        if key not in result:
            raise ValueError(
                f"{key!r} is missing from {where}. `gilc template` shows it."
            )
    return result


def _laws(value: object) -> object:
    if isinstance(value, list):
        return list(map(_laws, value))
    if not isinstance(value, dict):
        return value
    if value.keys() <= set("TEB"):
        return {field: _laws(entry) for field, entry in value.items()}
    known = ("name", "beta", "temperature", "pivot")
    for key in value.keys() - known:
        raise ValueError(
            f"The key {key!r} in deproject is unknown. {suggestion(key, known)}"
        )
    parameters = dict(value)
    return Emission(parameters.pop("name", ""), **parameters)


@dataclass(frozen=True)
class RunFile:
    general: dict[str, Any]
    output: dict[str, Any]
    channels: list[dict[str, Any]]
    mask: dict[str, Any] | None
    sources: dict[str, Any] | None
    parameters: dict[str, Any]  # for make_gilc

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
            self.all_or_none("depth"),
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
            pol_depths=self.all_or_none("pol_depth"),
            calibration_errors=errors if any(errors) else None,
            rj_convention=self.general.get("rj_convention", "bandpass"),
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


def read_run_file(path: StrPath) -> RunFile:
    text, folder = read_text(path, words_matter=True), Path(path).parent
    try:
        general = _checked(tomllib.loads(text), "", "the top level", folder)
        channels = [
            _checked(table, "channels", f"channel {number}", folder)
            for number, table in enumerate(general.pop("channels"), start=1)
        ]
        tables = {
            name: _checked(general.pop(name), name, f"[{name}]", folder)
            for name in _KEYS
            if name in general
        }
        output, mask = tables.pop("output"), tables.pop("mask", None)
        sources = tables.pop("sources", None)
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
    return RunFile(general, output, channels, mask, sources, parameters)
