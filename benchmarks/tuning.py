"""What tuning costs and gains, on Blue Book skies."""

import argparse

import numpy as np
from common import (
    PLANCK,
    above,
    in_new_process,
    median_times,
    peak_bytes,
    print_hardware,
    print_header,
    print_row,
    timed,
)
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

from gilc_sklearn import EachSky, make_gilc
from gilc_sklearn.datasets import SimulatedSkies, make_sky
from gilc_sklearn.model_selection import SkyScorer, ThresholdCV


def simulate(seeds, **options):
    skies = (make_sky(PLANCK, 256, random_state=seed, **options) for seed in seeds)
    return np.stack([(sky.total, sky.foregrounds) for sky in skies], axis=1)


def threshold():
    """Twenty thresholds on four skies of nside 256, checked on four others."""
    (X, y), unseen = simulate(range(4)), simulate(range(100, 104))
    pipeline = make_gilc(PLANCK, output_fwhm=30, n_jobs=2)
    fast = ThresholdCV(pipeline)
    jobs = [lambda: [pipeline.fit_transform(sky) for sky in X], lambda: fast.fit(X, y)]
    plain, seconds = median_times(jobs, 3)
    grid = {"rank__threshold": fast.thresholds_}
    slow = GridSearchCV(pipeline, grid, cv=EachSky(), refit=False)
    slow_seconds, _ = timed(lambda: slow.fit(X, y))
    by_band = ThresholdCV(pipeline, per_band=True)
    band_seconds, _ = timed(lambda: by_band.fit(X, y))
    print_header("Choice", "threshold", "cost in plain runs", "score on unseen skies")
    for name, best, cost in (
        ("The paper's", 1.25, 0),
        ("The default", "aic", 0),
        ("`GridSearchCV`", slow.best_params_["rank__threshold"], slow_seconds),
        ("`ThresholdCV`", fast.best_threshold_, seconds),
        ("`ThresholdCV`, by band", by_band.best_threshold_, band_seconds),
    ):
        chosen = clone(pipeline).set_params(rank__threshold=best)
        score = cross_val_score(chosen, *unseen, cv=EachSky()).mean()
        print_row(name, best, cost / plain, f"{score:.2f}")


def splitters():
    """The rms error at 70 GHz and |b| > 20° that each splitter reports."""
    pipeline = make_gilc(PLANCK, output_fwhm=30, n_jobs=2)
    scorer = SkyScorer(channel="70GHz", region=above(20, 256))
    print_header("Galaxy", "`EachSky()`, µK", "`KFold(3)`, µK")
    for name, state in {"the same in every sky": 0, "drawn anew": None}.items():
        skies = simulate(range(6), galaxy_state=state)
        scores = [
            cross_val_score(pipeline, *skies, cv=cv, scoring=scorer)
            for cv in (EachSky(), KFold(3))
        ]
        print_row(name, *(np.sqrt(-each.mean()) for each in scores))


def peak_memory(n_skies, pooled):
    X, pipeline = SimulatedSkies(PLANCK, 128, range(n_skies)), make_gilc(PLANCK)
    if pooled:
        pipeline.fit(X)
    else:
        cross_val_score(pipeline, X, X.component("foregrounds"), cv=EachSky())
    return peak_bytes() / 1e6


def memory():
    """The peak memory of a process, for lazy skies of nside 128."""
    print_header("Job", "10 skies, MB", "100 skies, MB", "ratio")
    for name, pooled in {"`EachSky`": False, "Pooled fit": True}.items():
        few, many = (in_new_process(peak_memory, count, pooled) for count in (10, 100))
        print_row(name, few, many, many / few)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (threshold, splitters, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    table = tables[parser.parse_args().table]
    print_hardware()
    table()
