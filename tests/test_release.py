"""The two promises: released calls give the released maps, and released files open.

tools/pin_release.py wrote each data/release_* with that release, and none is ever
rewritten. 0.1 is commit 1391136. 0.2 is commit 0a99de2, whose outputs say 0.1.0 too.
"""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from helpers import mismatch
from numpy.testing import assert_array_equal
from release_cases import (
    CASES,
    MEASURED_CASES,
    MEASURES,
    PINNED_PIXELS,
    SAVED,
    SHIFTED,
    SURVEY,
    public_surface,
)
from sklearn.base import clone

from gilc_sklearn import load_pipeline, read_sky, save_pipeline
from gilc_sklearn._cli.main import main

DATA = Path(__file__).parent / "data"


@pytest.fixture(params=CASES)
def release(request):
    return DATA / f"release_{request.param}"


def each_of(table):
    return [(version, name) for version, names in table.items() for name in names]


def assert_pinned(found, version, name):
    expected = np.load(DATA / f"release_{version}/outputs.npz")[name]
    assert_array_equal(np.isnan(found), np.isnan(expected))
    found, expected = (np.nan_to_num(np.asarray(a)) for a in (found, expected))
    assert mismatch(found, expected) < 1e-5  # processors round float32 differently


def assert_as_released(maps, version, name):
    assert_pinned(maps[PINNED_PIXELS], version, name)


def assert_fits_as_released(pipeline, maps, version, name):
    """Those fits that may shift must be no further from the truth than they were."""
    found = pipeline.fit_transform(maps)
    if name not in SHIFTED:
        return assert_as_released(found, version, name)
    released = np.load(DATA / f"release_{version}/outputs.npz")[name]
    found, truth = found[PINNED_PIXELS], SHIFTED[name]()[PINNED_PIXELS]
    assert_array_equal(np.isnan(found), np.isnan(released))
    # One sky's error moves by a few per cent with any change of the weights.
    assert np.nanstd(found - truth) < 1.05 * np.nanstd(released - truth)
    return None


@pytest.mark.parametrize(("version", "name"), each_of(CASES))
def test_released_calls_give_the_released_maps(version, name):
    pipeline, maps = CASES[version][name]()
    assert_fits_as_released(pipeline, maps, version, name)
    for measure in MEASURES if name in MEASURED_CASES else ():
        if measure == "errors" and "adaptive" in name:
            continue  # corrected since, and held to the truth in test_error_maps.py
        assert_pinned(MEASURES[measure](pipeline, maps), version, f"{name} {measure}")


@pytest.mark.parametrize(("version", "name"), each_of(SAVED))
def test_released_pipelines_open_whole_and_can_be_saved_again(version, name, tmp_path):
    fresh, maps = CASES[version][name]()
    fresh.fit(maps)
    released = load_pipeline(DATA / f"release_{version}/{name}.gilc")
    save_pipeline(tmp_path / "again.gilc", released)
    for loaded in (released, load_pipeline(tmp_path / "again.gilc")):
        assert_as_released(loaded.transform(maps), version, name)
        assert_fits_as_released(clone(loaded), maps, version, name)
        assert_array_equal(loaded[0].mask_, fresh[0].mask_)
        assert loaded[1].fwhm_ == pytest.approx(fresh[1].fwhm_)
        if "rank" in loaded.named_steps and name not in SHIFTED:
            assert_array_equal(loaded["rank"].rank_maps(), fresh["rank"].rank_maps())
            assert loaded.score(maps, maps) == pytest.approx(fresh.score(maps, maps))


def test_released_names_keep_their_arguments_and_defaults(release):
    surface = public_surface()
    for name, released in json.loads((release / "names.json").read_text()).items():
        now = surface[name]
        ordered = [argument for argument in released if "POSITIONAL" in argument[1]]
        assert now[: len(ordered)] == ordered, name
        assert all(argument in now for argument in released), name
        added = [argument for argument in now if argument not in released]
        assert all(default is not None for _, _, default in added), name


def test_released_commands_keep_their_flags(release, capsys):
    for command, flags in json.loads((release / "flags.json").read_text()).items():
        with pytest.raises(SystemExit, match="0"):
            main([command, "--help"])
        assert set(flags) <= set(re.findall(r"--[a-z-]+", capsys.readouterr().out))


def test_every_key_of_the_released_template_is_still_known(release, tmp_path, capsys):
    text = (release / "template.toml").read_text()
    text = re.sub(r"(?m)^# (?=\w+ = |\[+\w+\])", "", text)
    keys = tomllib.loads(text)
    assert len(keys["channels"][0]) > 20
    for name in re.findall(r'"(\w+\.(?:fits|txt))"', text):
        (tmp_path / name).touch()
    (tmp_path / "run.toml").write_text(text)
    assert main(["inspect", str(tmp_path / "run.toml")]) == 1
    # Every key was checked by the time that the first of the empty files is read.
    assert "band.txt holds no table" in capsys.readouterr().err


def assert_same_table(new, old):
    for key in set(old.header) - {"PARAMS", "CREATOR", "COMMENT"}:
        assert new.header[key] == old.header[key], key
    settings = [json.loads(hdu.header.get("PARAMS", "{}")) for hdu in (old, new)]
    assert settings[0].items() <= settings[1].items()
    for name in () if old.data is None else old.columns.names:
        assert mismatch(new.data[name].ravel(), old.data[name].ravel()) < 1e-6, name


def test_a_released_run_file_gives_its_released_outputs(release, tmp_path, monkeypatch):
    monkeypatch.setattr("gilc_sklearn._cli.report.load_plotting", lambda: None)
    assert main(["run", str(release / "run.toml"), "--output", str(tmp_path)]) == 0
    for path in (release / "run").glob("*.fits"):
        # These counted the band limit as a beam, and lacked the hidden foregrounds.
        if path.name == "resolution.fits" or path.name.endswith("_error.fits"):
            continue
        with fits.open(path) as released, fits.open(tmp_path / path.name) as written:
            for old, new in zip(released, written[: len(released)], strict=True):
                assert_same_table(new, old)


def test_released_outputs_are_read_and_reproduced(release, tmp_path):
    files = [str(release / name) for name in ("run/pipeline.gilc", "sky.fits")]
    assert main(["apply", *files, "--output", str(tmp_path / "out.fits")]) == 0
    found = read_sky(tmp_path / "out.fits", SURVEY)
    assert mismatch(found, read_sky(release / "run/foregrounds.fits", SURVEY)) < 1e-6
    assert found.coordinates == "G"
