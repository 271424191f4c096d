"""The saved format. The files in data/ were written once, and are never rewritten."""

import io
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import PLANCK, above
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from gilc_sklearn import (
    Emission,
    load_pipeline,
    make_gilc,
    make_ilc,
    save_pipeline,
    write_sky,
)
from gilc_sklearn.datasets import SimulatedSkies
from gilc_sklearn.model_selection import SkyFiles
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
        make_ilc(
            PLANCK,
            preserve="sz",
            deproject=("cmb", Emission("cib", beta=1.6)),
            weighting="cmb",
        ),
        make_gilc(PLANCK, adaptive=True, mask=above(20, 8), nuisance={"T": "cmb"}),
        make_ilc(PLANCK, adaptive=True),
    ],
    ids=["masked", "noise", "lazy noise", "ilc", "adaptive", "adaptive ilc"],
)
def test_a_saved_pipeline_transforms_and_refits_identically(tmp_path, sky, pipeline):
    pipeline = clone(pipeline)
    expected = pipeline.fit_transform(sky.total)
    save_pipeline(tmp_path / "saved.gilc", pipeline)
    loaded = load_pipeline(tmp_path / "saved.gilc")
    assert_array_equal(loaded.transform(sky.total), expected)
    assert_array_equal(loaded[1].covariances_[1], pipeline[1].covariances_[1])
    refitted = loaded[:2].transform(sky.total)
    assert_array_equal(clone(loaded[2:]).fit_transform(refitted), expected)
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


@pytest.fixture(params=[1, 3], ids="format {}".format)
def rewritten(request, tmp_path):
    """Return a function that copies a saved pipeline with one change."""
    source = DATA / "format1_gilc.gilc"
    if request.param == 3:
        save_pipeline(tmp_path / "new.gilc", load_pipeline(source))
        source = tmp_path / "new.gilc"
    with zipfile.ZipFile(source) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert json.loads(members["pipeline.json"])["format"] == request.param

    def rewrite(old="", new="", array=None):
        text, count = re.subn(old, new, members["pipeline.json"].decode())
        assert count
        changed = {"pipeline.json": text}
        if array is not None:
            np.save(buffer := io.BytesIO(), array)
            changed[max(members, key=lambda n: len(members[n]))] = buffer.getvalue()
        with zipfile.ZipFile(tmp_path / "edited.gilc", "w") as archive:
            for name, content in (members | changed).items():
                archive.writestr(name, content)
        return tmp_path / "edited.gilc"

    return rewrite


@pytest.mark.parametrize("ours", ['"Instrument"', '"MultiDimILC"'])
def test_loading_builds_only_our_own_types(rewritten, ours):
    with pytest.raises(ValueError, match=r"damaged.*pathlib\.Path"):
        load_pipeline(rewritten(ours, '"pathlib.Path"'))


def test_loading_unpickles_nothing_and_checks_shapes(rewritten):
    with pytest.raises(ValueError, match="allow_pickle=False"):
        load_pipeline(rewritten(array=np.array([{}])))
    with pytest.raises(ValueError, match=r"damaged.*does not have the shape"):
        load_pipeline(rewritten(r'"n_columns": \d+', '"n_columns": 7'))


def test_a_flipped_bit_is_refused_or_harmless(tmp_path):
    stored, path = np.load(DATA / "format1_maps.npz"), tmp_path / "flipped.gilc"
    save_pipeline(path, load_pipeline(DATA / "format1_ilc.gilc"))
    sound, refused = path.read_bytes(), 0
    for bit in np.random.default_rng(0).integers(8 * len(sound), size=200):
        damaged = bytearray(sound)
        damaged[bit // 8] ^= 1 << bit % 8
        path.write_bytes(damaged)
        try:
            found = load_pipeline(path).transform(stored["ilc_input"])
        except (ValueError, MemoryError) as error:
            refused += "flipped.gilc" in str(error)
        else:
            assert_allclose(found, stored["ilc_output"], atol=1e-8)
    assert refused > 100


def test_saved_sky_files_need_not_exist_any_more(tmp_path, sky):
    write_sky(tmp_path / "noise.fits", sky.noise, PLANCK)
    model = Simulations(SkyFiles([tmp_path / "noise.fits"], PLANCK, ordering="ring"))
    pipeline = make_gilc(PLANCK, noise=model).fit(sky.total)
    save_pipeline(tmp_path / "saved.gilc", pipeline)
    (tmp_path / "noise.fits").rename(tmp_path / "away")
    loaded = load_pipeline(tmp_path / "saved.gilc")
    (tmp_path / "away").rename(tmp_path / "noise.fits")
    assert_array_equal(loaded["rank"].noise.skies, sky.noise[None])


def test_a_newer_or_damaged_file_is_named(rewritten):
    with pytest.raises(ValueError, match="not written by save_pipeline"):
        load_pipeline(rewritten("gilc-sklearn pipeline", "other"))
    path = rewritten(r'"format": \d', '"format": 99')
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        load_pipeline(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match=r"edited\.gilc is damaged"):
        load_pipeline(path)


def test_an_unfitted_pipeline_leaves_no_file(tmp_path):
    with pytest.raises(NotFittedError):
        save_pipeline(tmp_path / "saved.gilc", make_gilc())
    assert not list(tmp_path.iterdir())
