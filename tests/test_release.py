"""The two promises: released calls give the released maps, and released files open.

tools/pin_release.py wrote data/release_0.1 with that release. It is never rewritten.
"""

import json
import re
import tomllib
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from helpers import mismatch
from numpy.testing import assert_array_equal
from release_cases import CASES, PINNED_PIXELS, SAVED, SURVEY, public_surface
from sklearn.base import clone

from gilc_sklearn import load_pipeline, read_sky, save_pipeline
from gilc_sklearn._cli.main import main

RELEASE = Path(__file__).parent / "data/release_0.1"


def assert_as_released(maps, name):
    found, expected = maps[PINNED_PIXELS], np.load(RELEASE / "outputs.npz")[name]
    assert_array_equal(np.isnan(found), np.isnan(expected))
    assert mismatch(np.nan_to_num(found), np.nan_to_num(expected)) < 1e-6


@pytest.mark.parametrize("name", CASES)
def test_released_calls_give_the_released_maps(name):
    pipeline, maps = CASES[name]()
    assert_as_released(pipeline.fit_transform(maps), name)


@pytest.mark.parametrize("name", SAVED)
def test_released_pipelines_open_whole_and_can_be_saved_again(name, tmp_path):
    fresh, maps = CASES[name]()
    fresh.fit(maps)
    released = load_pipeline(RELEASE / f"{name}.gilc")
    save_pipeline(tmp_path / "again.gilc", released)
    for loaded in (released, load_pipeline(tmp_path / "again.gilc")):
        assert_as_released(loaded.transform(maps), name)
        assert_as_released(clone(loaded).fit_transform(maps), name)
        assert_array_equal(loaded[0].mask_, fresh[0].mask_)
        assert loaded[1].fwhm_ == pytest.approx(fresh[1].fwhm_)
        if "rank" in loaded.named_steps:
            assert_array_equal(loaded["rank"].rank_maps(), fresh["rank"].rank_maps())
            assert loaded.score(maps, maps) == pytest.approx(fresh.score(maps, maps))


def test_released_names_keep_their_arguments_and_defaults():
    surface = public_surface()
    for name, released in json.loads((RELEASE / "names.json").read_text()).items():
        now = surface[name]
        ordered = [argument for argument in released if "POSITIONAL" in argument[1]]
        assert now[: len(ordered)] == ordered, name
        assert all(argument in now for argument in released), name
        added = [argument for argument in now if argument not in released]
        assert all(default is not None for _, _, default in added), name


def test_released_commands_keep_their_flags(capsys):
    for command, flags in json.loads((RELEASE / "flags.json").read_text()).items():
        with pytest.raises(SystemExit, match="0"):
            main([command, "--help"])
        assert set(flags) <= set(re.findall(r"--[a-z-]+", capsys.readouterr().out))


def test_every_key_of_the_released_template_is_still_known(tmp_path, capsys):
    text = (RELEASE / "template.toml").read_text()
    text = re.sub(r"(?m)^# (?=\w+ = |\[mask\])", "", text)
    keys = tomllib.loads(text)
    assert len(keys["channels"][0]) > 20
    for name in re.findall(r'"(\w+\.(?:fits|txt))"', text):
        (tmp_path / name).touch()
    (tmp_path / "run.toml").write_text(text)
    assert main(["inspect", str(tmp_path / "run.toml")]) == 1
    # Every key was checked by the time that the first of the empty files is read.
    assert "band.txt holds no table" in capsys.readouterr().err


def test_a_released_run_file_gives_its_released_outputs(tmp_path, monkeypatch):
    monkeypatch.setattr("gilc_sklearn._cli.report.load_plotting", lambda: None)
    assert main(["run", str(RELEASE / "run.toml"), "--output", str(tmp_path)]) == 0
    for name in ("foregrounds.fits", "cmb.fits", "ranks.fits"):
        paths = [tmp_path / name, RELEASE / "run" / name]
        assert mismatch(*(hp.read_map(path, field=None) for path in paths)) < 1e-6
        new, old = (fits.getheader(path, 1) for path in paths)
        for key in set(old) - {"PARAMS", "CREATOR", "COMMENT"}:
            assert new[key] == old[key], key
        settings = [json.loads(header["PARAMS"]).items() for header in (old, new)]
        assert settings[0] <= settings[1]


def test_released_outputs_are_read_and_reproduced(tmp_path):
    files = [str(RELEASE / name) for name in ("run/pipeline.gilc", "sky.fits")]
    assert main(["apply", *files, "--output", str(tmp_path / "out.fits")]) == 0
    found = read_sky(tmp_path / "out.fits", SURVEY)
    assert mismatch(found, read_sky(RELEASE / "run/foregrounds.fits", SURVEY)) < 1e-6
    assert found.coordinates == "G"
