"""What a job takes of the machine, and that threads never change a result."""

import os
import subprocess
import sys
import threading
from pathlib import Path

import ducc0
import joblib
import pytest
from helpers import PLANCK, TRIO, mismatch
from numpy.testing import assert_array_equal

from gilc_sklearn import make_gilc
from gilc_sklearn._limits import available_memory
from gilc_sklearn._parallel import Workers, count_threads
from gilc_sklearn.datasets import make_sky

TRANSFORMS = ["adjoint_synthesis", "synthesis"]


@pytest.fixture
def threads_used(monkeypatch):
    """Give ducc0 real threads, and record (transform, is it large, threads)."""
    used, size = set(), ducc0.misc.thread_pool_size()

    def watch(transform):
        def watched(**options):
            threads = min(options["nthreads"], ducc0.misc.thread_pool_size())
            used.add((transform.__name__, options["lmax"] >= 128, threads))
            return transform(**options)

        monkeypatch.setattr(ducc0.sht, transform.__name__, watched)

    for name in TRANSFORMS:
        watch(getattr(ducc0.sht, name))
    ducc0.misc.resize_thread_pool(2)
    yield used
    ducc0.misc.resize_thread_pool(size)


@pytest.mark.parametrize("n_jobs", [2, 4, -1])
def test_results_do_not_depend_on_n_jobs(sky, fitted, n_jobs):
    parallel = make_gilc(PLANCK, output_fwhm=120, ilc_bias=0.1, n_jobs=n_jobs)
    assert_array_equal(parallel.fit_transform(sky.total), fitted.transform(sky.total))


def test_small_threaded_runs_repeat_to_the_last_bit(threads_used):
    # Threads inside transforms this small would make some of these runs differ.
    maps = make_sky(TRIO, 16, random_state=0).total
    expected = make_gilc(TRIO, output_fwhm=30).fit_transform(maps)
    pipeline = make_gilc(TRIO, output_fwhm=30, n_jobs=2)
    for _ in range(5):
        assert_array_equal(pipeline.fit_transform(maps), expected)
    assert {threads for _, _, threads in threads_used} == {1}


def test_threads_inside_large_transforms_keep_the_result(threads_used):
    maps = make_sky(PLANCK, 128, random_state=0).total
    serial, threaded = (
        make_gilc(PLANCK, ell_peaks=[0], n_jobs=n).fit_transform(maps) for n in (1, 2)
    )
    assert mismatch(threaded, serial) < 1e-10
    assert threads_used >= {(name, True, 2) for name in TRANSFORMS}


def test_n_jobs_is_the_number_of_threads():
    meeting = threading.Barrier(3, timeout=30)

    def meet(_):
        meeting.wait()
        return threading.get_ident()

    assert len(set(Workers(3).map(meet, range(6), ""))) == 3
    assert set(Workers(None).map(lambda _: threading.get_ident(), range(6), "")) == {
        threading.get_ident()
    }


@pytest.mark.parametrize(("n_tasks", "n_shared"), [(0, 0), (2, 2), (6, 1), (8, 2)])
def test_only_the_last_transforms_share_the_threads(n_tasks, n_shared, monkeypatch):
    monkeypatch.setattr(ducc0.misc, "thread_pool_size", lambda: 3)
    given = Workers(3).map_transforms(lambda *task: task, range(n_tasks), "")
    assert given == [(i, 3 if i >= n_tasks - n_shared else 1) for i in range(n_tasks)]


@pytest.mark.parametrize("backend", ["loky", "threading"])
@pytest.mark.parametrize("exported", ["", "OMP_NUM_THREADS", "MKL_NUM_THREADS"])
@pytest.mark.slow
def test_nested_parallelism_does_not_oversubscribe(backend, exported, monkeypatch):
    if exported:  # as batch scripts do
        monkeypatch.setenv(exported, str(joblib.cpu_count()))
    counts = joblib.Parallel(2, backend=backend)(
        joblib.delayed(count_threads)(-1) for _ in range(2)
    )
    assert sum(counts) <= max(joblib.cpu_count(), 2)
    assert joblib.Parallel(1)([joblib.delayed(count_threads)(3)]) == [3]


@pytest.mark.slow
def test_a_worker_keeps_the_share_that_it_was_given():
    with joblib.parallel_config("loky", inner_max_num_threads=3):
        counts = joblib.Parallel(2)(joblib.delayed(count_threads)(n) for n in (2, 8))
    assert counts == [2, 3]


def test_no_transform_counts_on_threads_that_ducc0_lacks(monkeypatch):
    monkeypatch.setattr(ducc0.misc, "thread_pool_size", lambda: 1)
    monkeypatch.setattr("gilc_sklearn._parallel.cpu_count", lambda: 16)
    meeting = threading.Barrier(9, timeout=30)
    arrivals = Workers(16).map_transforms(lambda *_: meeting.wait(), range(9), "")
    assert sorted(arrivals) == list(range(9))


def test_no_n_jobs_follows_joblibs_configuration():
    with joblib.parallel_config("threading", n_jobs=3):
        assert (count_threads(None), count_threads(2)) == (3, 2)
    assert count_threads(None) == 1


@pytest.mark.parametrize(
    ("entry", "limit"),
    [
        ("0::/job/step", "job/memory.max"),
        ("0::/", "memory.max"),
        ("4:cpu,memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_a_batch_jobs_memory_limit_is_found(entry, limit, monkeypatch):
    files = {"/proc/self/cgroup": f"{entry}\n", f"/sys/fs/cgroup/{limit}": "50000000"}
    monkeypatch.setattr(Path, "read_text", lambda path: files.get(str(path), "max"))
    assert available_memory() < 5e7


def test_the_work_is_done_where_joblib_may_start_no_threads():
    program = (
        "from gilc_sklearn._parallel import Workers;"
        "print(Workers(2).map(abs, [-1, -2, -3], ''))"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", program],
        env=os.environ | {"JOBLIB_MULTIPROCESSING": "0"},
        text=True,
        timeout=60,
    )
    assert printed == "[1, 2, 3]\n"
