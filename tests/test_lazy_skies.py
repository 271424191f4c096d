"""Sets of skies that hold seeds or paths, here and on a Dask cluster."""

import gc
import os
import pickle
import signal
import tempfile
import tracemalloc
from collections import Counter

import numpy as np
import psutil
import pytest
from helpers import WMAP, above, on_dask
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    cross_val_score,
    train_test_split,
)

from gilc_sklearn import EachSky, Instrument, make_gilc, write_sky
from gilc_sklearn._needlets import analysis
from gilc_sklearn._skies.shelf import Shelf
from gilc_sklearn.datasets import SimulatedSkies, SimulatedSky, make_sky
from gilc_sklearn.model_selection import SkyFiles

X = SimulatedSkies(WMAP, 16, seeds=[5, 6, 7, 8])
Y = X.component("foregrounds")


def test_seeds_stand_for_skies():
    assert_array_equal(X[2], make_sky(WMAP, 16, random_state=7).total)
    _, test = train_test_split(Y, test_size=1, shuffle=False)
    assert isinstance(test, SimulatedSkies)
    assert_array_equal(test, make_sky(WMAP, 16, random_state=8).foregrounds[None])
    assert len(pickle.dumps(SimulatedSkies(WMAP, 2048, range(100)))) < 3000


def test_changing_a_sky_does_not_change_the_set():
    X[0][:] = 0
    assert X[0].any()


@pytest.mark.parametrize("cv", [EachSky(), KFold(2)], ids=repr)
def test_seeds_files_and_arrays_score_alike(tmp_path, cv):
    files = []
    for name, skies in {"x": X, "y": Y}.items():
        paths = [tmp_path / f"{name}{index}.fits" for index in range(len(skies))]
        for path, maps in zip(paths, skies, strict=True):
            write_sky(path, maps, WMAP)
        files.append(SkyFiles(paths, WMAP))
    expected = cross_val_score(make_gilc(WMAP), np.asarray(X), np.asarray(Y), cv=cv)
    for pair in ((X, Y), files):
        assert_allclose(
            cross_val_score(make_gilc(WMAP), *pair, cv=cv, error_score="raise"),
            expected,
        )


def test_a_fold_makes_its_sky_once_to_fit_and_once_to_score(monkeypatch):
    made, load = [], SimulatedSkies._load
    monkeypatch.setattr(
        SimulatedSkies,
        "_load",
        lambda *args: made.append(args[0]._components) or load(*args),
    )
    cross_val_score(make_gilc(WMAP), X[:1], Y[:1], cv=EachSky())
    assert made == [X._components, X._components, Y._components]


def test_a_search_simulates_and_analyses_each_sky_once(monkeypatch):
    calls, analyse, render = [], analysis.analyse_sky, SimulatedSky.component
    monkeypatch.setattr(
        analysis, "analyse_sky", lambda *a: calls.append("alms") or analyse(*a)
    )
    monkeypatch.setattr(
        SimulatedSky, "component", lambda *a: calls.append(a[1]) or render(*a)
    )
    skies = pickle.loads(pickle.dumps(SimulatedSkies(WMAP, 8, [31, 32, 33])))
    grid = {"rank__threshold": [2, 5], "needlets__output_fwhm": [300, 400]}
    search = GridSearchCV(make_gilc(WMAP), grid, cv=EachSky(), refit=False)
    search.fit(skies, skies.component("foregrounds"))
    assert Counter(calls) == {"alms": 6, "foregrounds": 3, "cmb": 3}


def test_a_remembered_analysis_never_stands_in_for_another():
    grid = [
        {"needlets__mask": [None, above(20, 16), above(30, 16)]},
        {"needlets__lmax": [24, 32], "needlets__n_iter": [0, 2]},
        {"needlets__remove_dipole": [False, True]},
    ]
    search = GridSearchCV(make_gilc(WMAP), grid, cv=EachSky(), refit=False)
    lazy, held = (
        search.fit(*pair).cv_results_["mean_test_score"]
        for pair in ((X[:1], Y[:1]), (np.asarray(X[:1]), np.asarray(Y[:1])))
    )
    assert_array_equal(lazy, held)


def test_few_skies_are_remembered():
    gc.collect()
    before = psutil.Process().num_fds()
    np.asarray(SimulatedSkies(WMAP, 4, range(30)))
    assert psutil.Process().num_fds() <= before + 2 * 8


def test_a_shelf_does_not_grow_the_process():
    """joblib takes a worker's growth for a leak, and restarts it with a warning."""
    shelf, before = Shelf(), psutil.Process().memory_info().rss
    shelf.put(np.arange(2**23), "64 MB")
    assert shelf.get("64 MB")[-1] == 2**23 - 1
    assert psutil.Process().memory_info().rss - before < 2**25
    assert shelf.get("another") is None


def test_a_remembered_sky_cannot_be_changed_by_its_user():
    skies = SimulatedSkies(WMAP, 4, [41])
    for _ in range(2):
        skies[0][:] = 0
    assert_array_equal(skies[0], make_sky(WMAP, 4, random_state=41).total)


def test_skies_need_no_temporary_folder(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    skies = SimulatedSkies(WMAP, 4, [42, 42])
    assert_array_equal(skies, [make_sky(WMAP, 4, random_state=42).total] * 2)


def test_a_missing_file_is_found_before_any_work(tmp_path):
    write_sky(tmp_path / "a.fits", X[0], WMAP)
    with pytest.raises(FileNotFoundError, match=r"b\.fits"):
        SkyFiles([tmp_path / "a.fits", tmp_path / "b.fits"], WMAP)


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.slow
def test_memory_does_not_grow_with_the_number_of_skies(pooled):
    instrument = Instrument([30, 100], beams=30, depths=100)
    parts = ("cmb", "noise")

    def peak(count):
        skies = SimulatedSkies(instrument, 64, range(count), lmax=8, components=parts)
        pipeline = make_gilc(instrument, lmax=8, ell_peaks=[0])
        tracemalloc.start()
        if pooled:
            pipeline.fit(skies)
        else:
            cross_val_score(
                pipeline,
                skies,
                skies.component("noise"),
                cv=EachSky(),
                error_score="raise",
            )
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(2)  # fills the caches
    assert peak(100) < 1.3 * peak(10)


@pytest.mark.filterwarnings("ignore:Couldn't detect a suitable IP address")
@pytest.mark.slow
def test_dask_gives_the_local_scores_even_when_a_worker_is_killed(tmp_path):
    def fatal_score(pipeline, skies, truth):
        (tmp_path / f"worker{os.getpid()}").touch()
        if pipeline["rank"].threshold == 5:
            try:
                (tmp_path / "killed").mkdir()
            except FileExistsError:
                pass
            else:
                os.kill(os.getpid(), signal.SIGKILL)
        return pipeline.score(skies, truth)

    def scores(**options):
        pipeline = make_gilc(WMAP, n_jobs=2, mask=np.arange(3072) > 100)
        search = GridSearchCV(
            pipeline,
            {"rank__threshold": [2, 5, 20]},
            cv=EachSky(),
            refit=False,
            error_score="raise",
            **options,
        )
        return search.fit(X, Y).cv_results_["mean_test_score"]

    local = scores()
    with on_dask(tmp_path):
        assert_array_equal(scores(n_jobs=-1), local)
        assert_array_equal(scores(n_jobs=-1, scoring=fatal_score), local)
    assert (tmp_path / "killed").exists()
    assert len(list(tmp_path.glob("worker[0-9]*"))) >= 2
