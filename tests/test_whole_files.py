"""Outputs appear whole or not at all."""

import os
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest
from helpers import PLANCK

from gilc_sklearn import save_pipeline, write_sky
from gilc_sklearn._files.atomic import staged_files


@contextmanager
def disk_with_room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture(params=["maps", "pipeline"])
def write(request, sky, fitted):
    if request.param == "maps":
        return lambda path, **options: write_sky(path, sky.total, PLANCK, **options)
    return lambda path, **options: save_pipeline(path, fitted, **options)


def test_nothing_is_replaced_without_the_flag(tmp_path, write):
    (path := tmp_path / "out").write_text("old")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(path)
    assert path.read_text() == "old"
    write(path, overwrite=True)
    assert path.stat().st_size > 10_000


def test_a_full_disk_leaves_the_old_file(tmp_path, write):
    (path := tmp_path / "out").write_text("old")
    with (
        pytest.raises(OSError, match="nothing there was changed"),
        disk_with_room_for(10_000),
    ):
        write(path, overwrite=True)
    assert (os.listdir(tmp_path), path.read_text()) == (["out"], "old")


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    with (
        pytest.raises(FileExistsError),
        staged_files(tmp_path, ["out"], False) as stage,
    ):
        (stage / "out").write_text("ours")
        (tmp_path / "out").write_text("theirs")
    assert (tmp_path / "out").read_text() == "theirs"


KILLED_WHILE_WRITING = """
import resource, signal, sys
import numpy as np
from astropy.io import fits
from gilc_sklearn import Instrument, write_sky
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)  # the kernel now kills at the limit
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
write_sky(sys.argv[1], np.ones((1, 49152)), Instrument([30], 0), overwrite=True)
"""


@pytest.mark.slow
def test_a_kill_in_mid_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "out.fits").write_text("old")
    job = subprocess.run([sys.executable, "-B", "-c", KILLED_WHILE_WRITING, path])
    assert job.returncode == -signal.SIGXFSZ
    assert path.read_text() == "old"
    assert [p.stat().st_size for p in tmp_path.glob(".gilc-partial-*/*")] == [50_000]


@pytest.mark.parametrize("trouble", ["signal", "error"])
def test_a_folder_is_never_left_with_two_runs(tmp_path, monkeypatch, trouble, request):
    replace = os.replace
    # A job in the background starts with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def troubled(source, target):
        if trouble == "error" and target.name == "b":
            raise OSError("the disk has gone")
        replace(source, target)
        if trouble == "signal":
            signal.raise_signal(signal.SIGINT)

    for name in "ab":
        (tmp_path / name).write_text("old")
    monkeypatch.setattr(os, "replace", troubled)
    with (
        pytest.raises((KeyboardInterrupt, OSError)),
        staged_files(tmp_path, "ab", True) as stage,
    ):
        for name in "ab":
            (stage / name).write_text("new")
    found = [path.read_text() for path in tmp_path.iterdir()]
    assert found == ["new" if trouble == "signal" else "old"] * 2
