"""The saved format. The files in data/ were written once, and are never rewritten."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import PLANCK, above, make_ilc
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from gilc_sklearn import Emission, load_pipeline, make_gilc, save_pipeline
from gilc_sklearn.datasets import SimulatedSkies
from gilc_sklearn.noise import Simulations, Spectra, White

DATA = Path(__file__).parent / "data"


@pytest.mark.parametrize(
    "pipeline",
    [
        make_gilc(
            PLANCK, ilc_bias=0.1, mask=above(20, 8), threshold=["full", np.float32(3)]
        ),
        make_gilc(
            PLANCK,
            noise=White(hits=np.linspace(1, 2, 12288)),
            nuisance=[Spectra(np.ones((9, 65)))],
        ),
        make_gilc(
            PLANCK,
            noise=Simulations(SimulatedSkies(PLANCK, 32, [1], components="noise")),
        ),
        make_ilc(PLANCK, "sz", ("cmb", Emission("cib", beta=1.6)), weighting="cmb"),
    ],
    ids=["masked", "noise", "lazy noise", "ilc"],
)
def test_a_saved_pipeline_transforms_and_refits_identically(tmp_path, sky, pipeline):
    pipeline = clone(pipeline)
    expected = pipeline.fit_transform(sky.total)
    save_pipeline(tmp_path / "saved.gilc", pipeline)
    loaded = load_pipeline(tmp_path / "saved.gilc")
    assert_array_equal(loaded.transform(sky.total), expected)
    assert_array_equal(loaded[1].covariances_[1], pipeline[1].covariances_[1])
    assert_array_equal(clone(loaded).fit_transform(sky.total), expected)


@pytest.mark.parametrize("name", ["gilc", "ilc"])
def test_files_of_format_1_open_whole(name):
    pipeline, stored = (
        load_pipeline(DATA / f"format1_{name}.gilc"),
        np.load(DATA / "format1_maps.npz"),
    )
    maps = stored[f"{name}_input"]
    assert_allclose(pipeline.transform(maps), stored[f"{name}_output"], atol=1e-8)
    assert_allclose(
        clone(pipeline).fit_transform(maps), stored[f"{name}_output"], atol=0.05
    )
    assert pipeline[0].instrument.names == ("a", "b", "c")


def rewritten(tmp_path, edit_header=None, array=None):
    with zipfile.ZipFile(DATA / "format1_gilc.gilc") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    if edit_header:
        header = json.loads(members["pipeline.json"])
        edit_header(header)
        members["pipeline.json"] = json.dumps(header)
    if array is not None:
        np.save(buffer := io.BytesIO(), array)
        members["array0.npy"] = buffer.getvalue()
    with zipfile.ZipFile(tmp_path / "edited.gilc", "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return tmp_path / "edited.gilc"


def test_loading_builds_only_our_own_types_and_unpickles_nothing(tmp_path):
    with pytest.raises(ValueError, match=r"pathlib\.Path"):
        load_pipeline(
            rewritten(tmp_path, lambda h: h["objects"][0].update(type="pathlib.Path"))
        )
    with pytest.raises(ValueError, match="allow_pickle=False"):
        load_pipeline(rewritten(tmp_path, array=np.array([{}])))


def test_a_newer_or_damaged_file_is_named(tmp_path):
    path = rewritten(tmp_path, lambda header: header.update(format=99))
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        load_pipeline(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match=r"edited\.gilc is damaged"):
        load_pipeline(path)


def test_an_unfitted_pipeline_leaves_no_file(tmp_path):
    with pytest.raises(NotFittedError):
        save_pipeline(tmp_path / "saved.gilc", make_gilc())
    assert not list(tmp_path.iterdir())
