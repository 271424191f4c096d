"""Outputs that appear whole or not at all."""

import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .._typing import StrPath

_PARTIAL = ".gilc-partial-"


def check_target(path: StrPath, overwrite: bool) -> Path:
    """Refuse, before any work, a file that cannot or may not be written."""
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
    if os.path.lexists(target) and not overwrite:
        raise FileExistsError(
            f"{target} exists. To replace it, pass overwrite=True, or --overwrite on "
            "the command line."
        )
    folder = next(parent for parent in target.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise PermissionError(
            f"{target} cannot be written: {folder} is not a writable folder."
        )
    return target


def _sync(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _publish(staged: Path, target: Path, overwrite: bool) -> None:
    if not overwrite:
        try:
            os.link(staged, target)  # unlike a rename, fails if someone got there first
        except OSError:  # which is so too where the file system has no links
            check_target(target, overwrite)
        else:
            return
    os.replace(staged, target)


def _publish_all(stage: Path, targets: list[Path], overwrite: bool) -> None:
    """Move all the files in or, if one fails, put back those that were replaced."""
    old, done = stage / ".replaced", list[Path]()
    old.mkdir()
    try:
        for target in targets:
            if len(targets) > 1 and overwrite and os.path.lexists(target):
                try:
                    os.link(target, old / target.name, follow_symlinks=False)
                except OSError:  # a file system without links
                    shutil.copy2(target, old / target.name, follow_symlinks=False)
            _publish(stage / target.name, target, overwrite)
            done.append(target)
    except OSError:
        for target in done:
            if os.path.lexists(old / target.name):
                os.rename(old / target.name, target)
            else:
                target.unlink()
        raise


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Hold back Ctrl-C and a batch system's signals, and deliver them afterwards."""
    if threading.current_thread() is not threading.main_thread():
        yield  # only the main thread is ever interrupted
        return
    caught: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: caught.append(number))
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
        if signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for pending in caught:
            signal.raise_signal(pending)


@contextmanager
def staged_files(folder: Path, names: Iterable[str], overwrite: bool) -> Iterator[Path]:
    """Yield a hidden folder to write `names` in, and move them to `folder` at the end.

    A new folder appears with all its files at once.
    """
    targets = [check_target(folder / name, overwrite) for name in names]
    home = folder if folder.is_dir() else folder.absolute().parent
    home.mkdir(parents=True, exist_ok=True)
    stage = home / f"{_PARTIAL}{uuid.uuid4().hex[:12]}"
    stage.mkdir()
    try:
        try:
            yield stage
            for target in targets:
                _sync(stage / target.name)
        except OSError as error:
            raise OSError(
                f"Writing to {folder} failed, and nothing there was changed: {error}. "
                "Check that the disk has room."
            ) from error
        if not folder.exists():
            stage.rename(folder)
            return
        with _signals_deferred():
            _publish_all(stage, targets, overwrite)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


@contextmanager
def staged_file(path: StrPath, overwrite: bool) -> Iterator[Path]:
    target = Path(path)
    with staged_files(target.parent, [target.name], overwrite) as stage:
        yield stage / target.name


def remove_partial(folder: Path) -> None:
    """Remove what a killed process was writing in a folder that no other uses."""
    for stage in folder.glob(f"{_PARTIAL}*"):
        shutil.rmtree(stage, ignore_errors=True)
