"""Saved pipelines: a zip of NumPy arrays and JSON. docs/formats.md describes it.

The names and fields of the types below are the format. To change one, raise `FORMAT`
and make `load_pipeline` migrate the older files.
"""

import json
import os
import zipfile
import zlib
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from .. import noise
from .._algebra.subspace import Modes
from .._estimators.base import Step
from .._estimators.constrained_ilc import ConstrainedILC
from .._estimators.local_covariance import LocalCovarianceEstimator
from .._estimators.multidim_ilc import MultiDimILC
from .._estimators.needlet_transform import NeedletTransform
from .._estimators.subspace_rank import SignalSubspaceRank
from .._instrument.emission import Emission
from .._instrument.instrument import Instrument
from .._limits import check_memory
from .._needlets.containers import Covariance, Subspace, Weights
from .._needlets.frame import Frame
from .._skies import LazySkies, Sky
from .._sphere.tiling import Tiling
from .._version import __version__
from ..datasets import SimulatedSkies
from .atomic import StrPath, staged_file
from .sky_files import SkyFiles

FORMAT = 1
_KIND = "gilc-sklearn pipeline"
_TYPES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(NeedletTransform, LocalCovarianceEstimator, SignalSubspaceRank),
        *(MultiDimILC, ConstrainedILC, Instrument, Emission),
        *(Frame, Tiling, Covariance, Modes, Subspace, Weights),
        *(Sky, SimulatedSkies, SkyFiles),
        *(
            noise.White,
            noise.Variance,
            noise.Spectra,
            noise.Simulations,
            noise.HalfDifference,
        ),
    )
}
_LAZY_FIELDS = ("recipes", "options", "sky_shape", "components")


class _Encoder:
    """Flattens objects into a list, in which each refers only to earlier ones."""

    def __init__(self) -> None:
        self.arrays: dict[str, Any] = {}
        self.objects: list[dict[str, Any]] = []
        self._seen: dict[int, tuple[Any, Any]] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic | os.PathLike):
            value = value.item() if isinstance(value, np.generic) else os.fspath(value)
        if isinstance(value, str | int | float | None):
            return value
        if isinstance(value, list | range):
            return list(map(self.encode, value))
        if isinstance(value, tuple):
            return {"tuple": self.encode(list(value))}
        if isinstance(value, dict):
            return {"dict": [self.encode(list(pair)) for pair in value.items()]}
        if id(value) not in self._seen:
            self._seen[id(value)] = value, self._store(value)
        return self._seen[id(value)][1]

    def _store(self, value: Any) -> dict[str, Any]:
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufU":
            name = f"array{len(self.arrays)}"
            masked = np.ma.is_masked(value)
            self.arrays[name] = (
                np.ma.filled(1.0 * value, np.nan) if masked else np.asarray(value)
            )
            return {"array": name}
        if _TYPES.get(type(value).__name__) is not type(value):
            raise TypeError(
                f"A {type(value).__name__} cannot be saved. A saved pipeline holds "
                "only this package's own classes, numbers, text and arrays."
            )
        record: dict[str, Any] = {"type": type(value).__name__}
        if isinstance(value, Step):
            parts = value.get_params(deep=False)
            record["fitted"] = self.encode(value._fitted())
        elif isinstance(value, LazySkies):
            parts = {name: getattr(value, f"_{name}", None) for name in _LAZY_FIELDS}
        else:
            parts = {field.name: getattr(value, field.name) for field in fields(value)}
        record["fields"] = {name: self.encode(part) for name, part in parts.items()}
        self.objects.append(record)
        return {"object": len(self.objects) - 1}


def _decode_steps(header: dict[str, Any], arrays: Any) -> list[Any]:
    objects: list[Any] = []

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(decode, value))
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        if tag in ("tuple", "dict"):
            return (tuple if tag == "tuple" else dict)(decode(content))
        return {"array": arrays, "object": objects}[tag][content]

    for record in header["objects"]:
        kind = _TYPES[record["type"]]
        parts = {name: decode(part) for name, part in record["fields"].items()}
        if issubclass(kind, LazySkies):
            built = kind.__new__(kind)  # its files need not exist any more
            vars(built).update({f"_{name}": parts[name] for name in _LAZY_FIELDS})
        else:
            built = kind(**parts)
        if isinstance(built, Step):
            built._state = decode(record["fitted"])
        objects.append(built)
    return decode(header["steps"])


def write_pipeline(path: Path, pipeline: Pipeline) -> None:
    if not isinstance(pipeline, Pipeline):
        raise TypeError(
            f"Only a fitted Pipeline can be saved, not {type(pipeline).__name__}."
        )
    encoder = _Encoder()
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "version": __version__,
        "steps": encoder.encode(list(pipeline.steps)),
        "objects": encoder.objects,
    }
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("pipeline.json", json.dumps(header))
        for name, array in encoder.arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)


def save_pipeline(
    path: StrPath, pipeline: Pipeline, *, overwrite: bool = False
) -> None:
    """Save a fitted pipeline, in a format that every later release opens.

    Parameters
    ----------
    path : path
        By custom it ends in ``.gilc``.
    pipeline : Pipeline
        Of this package's estimators. Its ``memory`` is not saved.
    overwrite : bool, default=False

    Examples
    --------
    >>> import tempfile
    >>> from gilc_sklearn import Instrument, load_pipeline, make_gilc, save_pipeline
    >>> from gilc_sklearn.datasets import make_sky
    >>> wmap = Instrument.preset("wmap")
    >>> pipe = make_gilc(wmap, threshold=3).fit(make_sky(wmap, nside=16).total)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_pipeline(f"{folder}/wmap.gilc", pipe)
    ...     load_pipeline(f"{folder}/wmap.gilc")["rank"]
    SignalSubspaceRank(threshold=3)
    """
    with staged_file(path, overwrite) as staged:
        write_pipeline(staged, pipeline)


def load_pipeline(path: StrPath) -> Pipeline:
    """Load a fitted pipeline from `save_pipeline`. No code from the file is run."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
            check_memory(size, f"Loading {path}", "Use a machine with more.")
            header = json.loads(archive.read("pipeline.json"))
            if header["kind"] != _KIND:
                raise KeyError("kind")
            if header["format"] <= FORMAT:
                arrays = {
                    name.removesuffix(".npy"): np.load(
                        archive.open(name), allow_pickle=False
                    )
                    for name in archive.namelist()
                    if name.endswith(".npy")
                }
                return Pipeline(_decode_steps(header, arrays))
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(
            f"{path} is damaged, or was not written by save_pipeline "
            f"({type(error).__name__}: {error}). Copy it again, or fit and save anew."
        ) from None
    raise ValueError(
        f"{path} is in format {header['format']}, and this release reads up to format "
        f"{FORMAT}. Upgrade gilc-sklearn."
    )
