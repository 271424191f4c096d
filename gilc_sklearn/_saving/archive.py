"""The `.gilc` file: a zip of one JSON document and the arrays that it names."""

import json
import math
import zipfile
from pathlib import Path

import numpy as np
from sklearn.pipeline import Pipeline

from .._files.atomic import staged_file
from .._limits import check_memory
from .._typing import StrPath
from .._version import __version__
from . import format1, format2
from .schema import FORMAT, from_document, to_document
from .values import Json

_KIND = "gilc-sklearn pipeline"
_UPGRADES = {1: format1.upgrade, 2: format2.upgrade}


def write_pipeline(path: Path, pipeline: Pipeline) -> None:
    if not isinstance(pipeline, Pipeline):
        raise TypeError(
            f"Only a fitted Pipeline can be saved, not {type(pipeline).__name__}. "
            "A ComponentUnion has them in pipelines_."
        )
    arrays: dict[int, tuple[str, np.ndarray]] = {}

    def name_array(values: np.ndarray) -> Json:
        name, _ = arrays.setdefault(id(values), (f"array{len(arrays)}", values))
        return {"array": name}

    header = {"kind": _KIND, "format": FORMAT, "version": __version__}
    text = json.dumps(header | to_document(pipeline), default=name_array)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("pipeline.json", text)
        for name, values in arrays.values():
            if np.ma.is_masked(values):
                values = np.ma.filled(1.0 * values, np.nan)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, np.asarray(values), allow_pickle=False)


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


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as file:
        version = np.lib.format.read_magic(file)
        reader = (
            np.lib.format.read_array_header_1_0
            if version == (1, 0)
            else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = reader(file)
    if (
        not dtype.hasobject
        and math.prod(shape) * dtype.itemsize > archive.getinfo(name).file_size
    ):
        raise ValueError(f"{name} states the shape {shape}, and holds less")
    return np.load(archive.open(name), allow_pickle=False)


def _read(archive: zipfile.ZipFile, text: bytes, version: int) -> Pipeline:
    arrays = {
        name.removesuffix(".npy"): _array(archive, name)
        for name in archive.namelist()
        if name.endswith(".npy")
    }

    def find_array(record: dict[str, Json]) -> Json:
        return arrays[record["array"]] if record.keys() == {"array"} else record

    document = json.loads(text, object_hook=find_array)
    for older in range(version, FORMAT):
        document = _UPGRADES[older](document)
    return from_document(document)


def load_pipeline(path: StrPath) -> Pipeline:
    """Load a fitted pipeline from `save_pipeline`. No code from the file is run."""
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                size = sum(entry.file_size for entry in archive.infolist())
                check_memory(size, f"Loading {path}", "Use a machine with more.")
                text = archive.read("pipeline.json")
                header = json.loads(text)
                if header["kind"] != _KIND:
                    raise KeyError("kind")
                if header["format"] <= FORMAT:
                    return _read(archive, text, header["format"])
        except MemoryError:
            raise
        except Exception as error:  # damage surfaces as nearly any kind of error
            raise ValueError(
                f"{path} is damaged, or was not written by save_pipeline "
                f"({type(error).__name__}: {error}). Copy it again, or fit and save "
                "anew."
            ) from None
    raise ValueError(
        f"{path} is in format {header['format']}, and this release reads up to format "
        f"{FORMAT}. Upgrade gilc-sklearn."
    )
