"""The files in which finished tiles wait, so that a killed run can resume."""

import re
import zipfile
from contextlib import suppress
from pathlib import Path

import joblib
import numpy as np

from .._files.atomic import remove_partial, staged_file
from .._skies.maps import for_caches
from .._version import __version__
from .work import Task

_NAME = re.compile(r"tile-\d+-[0-9a-f]{32}\.npz")


def path_for(folder: Path, index: int, task: Task) -> Path:
    """Name a tile by all that went in, so that a changed input is never resumed."""
    steps = [
        {
            k: v
            for k, v in for_caches(step.get_params(deep=False)).items()
            if k != "n_jobs"
        }
        for _, step in task.union.pipeline.steps
    ]
    arrays = [np.asarray(maps) for maps in task.sky]
    boxes = task.tile.read, task.tile.written
    digest = joblib.hash(
        (__version__, steps, task.union.components, arrays, boxes, task.coarse)
    )
    return folder / f"tile-{index}-{digest}.npz"


def is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (OSError, EOFError, zipfile.BadZipFile):
        return False


def keep(path: Path, found: dict[str, np.ndarray]) -> None:
    with staged_file(path, True) as staged, staged.open("wb") as file:
        np.savez(file, **found)  # type: ignore[arg-type]


def discard(folder: Path) -> None:
    """Remove the tiles, and the folder unless it holds something else."""
    for path in folder.iterdir():
        if _NAME.fullmatch(path.name):
            path.unlink()
    remove_partial(folder)
    with suppress(OSError):
        folder.rmdir()
