"""The keys of a run file, and the checks of their values."""

import os
from pathlib import Path
from typing import Any

from .._checks import suggestion
from .._files.map_parts import StokesFiles

_NUMBER, _LABEL = (int, float), (int, str)
_TABLE_OPTIONS = {"column": _LABEL, "hdu": _LABEL, "ordering": (str,)}
KEYS: dict[str, dict[str, tuple[type, ...]]] = {
    "output": {
        "folder": (Path,),
        "errors": (int,),
        **dict.fromkeys(("cmb", "pipeline", "resolution", "alms", "spectra"), (bool,)),
    },
    "components": {
        "name": (str,),
        "preserve": (str, dict, list),
        "deproject": (list,),
        "foreground_weight": (*_NUMBER, list),
    },
    "tensor_ratio": {
        "mask": (Path,),
        "fit_in_mask": (bool,),
        "lensing": (str,),
        "ell_range": (list,),
        "draws": (int,),
        "pixel_window": (bool,),
        "foreground_weight": (*_NUMBER, list),
        "ell_peaks": (list,),
    },
    "mask": {
        "map": (Path,),
        "bit": (int,),
        "value": (int,),
        "invert": (bool,),
        "coordinates": (str,),
        **_TABLE_OPTIONS,
    },
    "tiles": {"degrees": _NUMBER, "at_once": (int,), "scheduler": (str,)},
    "sources": {"catalogue": (Path,), "radius": _NUMBER, "fill": (bool,)},
    "needlets": {
        "output_fwhm": _NUMBER,
        "lmax": (int,),
        "ell_peaks": (list,),
        "first_peak": (int, list),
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
        "regions": (Path,),
        "regions_column": _LABEL,
        "centre": (bool,),
        "donut": (bool,),
        "shared": (str,),
        "splits": (bool,),
    },
    "rank": {
        "threshold": (*_NUMBER, str, list, dict),
        "n_modes": (int, list, dict),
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
                "bandpass",
                "hits",
                "variance",
                "rms",
                "inverse_variance",
                "noise_spectrum",
                "nuisance_spectrum",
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
        "map": (Path, list),
        "beam": (*_NUMBER, Path),
        "mask": (Path,),
        "coordinates": (str,),
        "transfer": (Path,),
        **dict.fromkeys(("transfer_hdu", "transfer_column"), _LABEL),
        "ell_range": (list,),
        "mode_cut": (dict,),
        **dict.fromkeys(("knee", "slope", "pol_knee", "pol_slope"), _NUMBER),
    },
}
KEYS[""] = {
    **dict.fromkeys(KEYS, (dict,)),
    **dict.fromkeys(("title", "unit", "coordinates", "rj_convention"), (str,)),
    "channels": (list,),
    "components": (list,),
    "preset": (str,),
    "n_jobs": (int,),
    "adaptive": (bool,),
    "calibration_errors": _NUMBER,
    "atmosphere": (str, dict),
}
_REQUIRED = {
    "": ("output", "channels"),
    "output": ("folder",),
    "mask": ("map",),
    "sources": ("catalogue",),
    "components": ("name", "preserve"),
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


def _home(section: str) -> str:
    if section in ("channels", "components"):
        return f"under [[{section}]]"
    return f"under [{section}]" if section else "at the top"


def checked_table(
    table: object, section: str, where: str, folder: Path
) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ValueError(f"{where} must be a table of keys, not {table!r}.")
    keys, result = KEYS[section], {}
    for key, value in table.items():
        if key not in keys:
            homes = [_home(name) for name in KEYS if key in KEYS[name]]
            hint = (
                f"It belongs {' or '.join(homes)}." if homes else suggestion(key, keys)
            )
            raise ValueError(f"The key {key!r} in {where} is unknown. {hint}")
        if Path in keys[key] and isinstance(value, str):
            value = _path(value, folder, f"{key} in {where}", key != "folder")
        elif type(value) not in keys[key]:
            kinds = " or ".join(_KINDS[kind] for kind in keys[key])
            raise ValueError(f"{key} in {where} must be {kinds}, not {value!r}.")
        elif key in ("halves", "simulations"):
            value = [_path(entry, folder, f"{key} in {where}") for entry in value]
        elif key == "map":
            value = StokesFiles(
                tuple(_path(e, folder, f"map in {where}") for e in value)
            )
            if not value.paths:
                raise ValueError(f"map in {where} lists no file.")
        result[key] = value
    for key in _REQUIRED.get(section, ()):
        if key not in result:
            raise ValueError(
                f"{key!r} is missing from {where}. `gilc template` shows it."
            )
    return result


def path_keys(section: str) -> set[str]:
    keys = KEYS[section]
    return {
        key for key in keys if Path in keys[key] or key in ("halves", "simulations")
    }
