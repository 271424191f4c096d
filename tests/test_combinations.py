"""Every pair of features is right, or is a refusal that docs/limits.md lists."""

import pickle
from functools import cache
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from combinations import (
    BEAMS,
    FEATURES,
    LMAX,
    PLAIN,
    REFUSED,
    SHOWN,
    Run,
    covering_cases,
    directions,
    every_pair,
    inner,
    pairs_of,
    part,
)
from helpers import beam
from numpy.testing import assert_allclose, assert_array_equal

from gilc_sklearn import load_pipeline, results, save_pipeline
from gilc_sklearn._pixels import Pixelisation
from gilc_sklearn.model_selection import SkyScorer, uncertainty

CASES = covering_cases()
QUICK = 3
LEVELLED = Run(PLAIN | {"dipole": "remove_dipole"})


def size(maps, run=None):
    """Return the rms well inside all cuts, less a dipole if that is set apart."""
    xyz = directions(maps)
    chosen = inner(*xyz)
    values = np.atleast_2d(np.asarray(maps)[..., chosen]).T
    if run and run.dipole != "no dipole":
        design = np.column_stack([chosen[chosen], *xyz[:, chosen]])
        values = values - design @ np.linalg.lstsq(design, values)[0]
    return np.sqrt(np.mean(values**2))


def fitted(run):
    pipeline, maps = run.pipeline(), run.given(run.total())
    output = pipeline.fit_transform(maps)
    shown = run.shown(output)
    return pipeline, maps, output, shown - run.expected(run.wanted(), shown)


@cache
def plain_error(**features):
    return fitted(Run(PLAIN | features))[3]


def check_another_form(case, run, error):
    other = {"call": PLAIN["call"]}
    if run.form in ("nest", "Sky"):
        other["form"] = PLAIN["form"]
    if run.method != "paper" or run.units == "quantities":  # see docs/limits.md
        other["units"] = PLAIN["units"]
    if case | other == case:
        return
    same = fitted(Run(case | other))[3]
    same = hp.reorder(same, r2n=True) if run.nest and not hasattr(same, "wcs") else same
    assert_allclose(error, same, atol=0.02 * size(error, run))


def check_cmb(run, pipeline):
    """A pure CMB cancels, or comes through whole."""
    output = run.shown(pipeline.transform(run.given(part("cmb"))))
    whole = run.expected(part("cmb"), output) + 0 * output
    left = size(output - whole * (run.target == "cmb"), run) / size(whole, run)
    # Inpainting errs on a CMB that is kept, and on the B that is not deprojected.
    inexact = run.target == "cmb" or (run.method == "adaptive" and run.fields != "T")
    # A filter reaches behind a mask, where the keepers are inpainted.
    inexact |= run.filters == "transfers" and run.cut != "whole"
    limit = 0.15 if run.method == "paper" else 0.04 if inexact else 0.005
    if (run.filters, run.method) == ("transfers", "n_modes") and run.cut != "whole":
        limit = 0.25  # a fixed rank keeps that mismatch as a mode: see docs/ground.md
    assert left < limit


def check_scores_and_errors(run, pipeline, maps, output, error):
    channel = SHOWN if run.target == "foregrounds" else None
    scorer = SkyScorer(channel=channel, region=inner(*run.xyz))
    score = scorer(pipeline, maps, run.given(run.wanted()))
    if run.dipole == "no dipole":
        assert np.sqrt(-score) == pytest.approx(size(error), rel=0.2)
    predicted = uncertainty(pipeline, maps, 2, 0)
    assert_array_equal(np.isnan(predicted), np.isnan(output))
    # No resampling can tell the part of the foregrounds' offsets that looks like CMB.
    assert 1 / 4 < size(run.shown(predicted)) / size(error, LEVELLED) < 4


def check_spectra(run, pipeline, output):
    """A CMB in the output's form has its own D_ℓ, but for what the cut sky scatters."""
    perfect, ell = output * 0, np.arange(LMAX + 1)
    run.shown(perfect)[...] += run.expected(part("cmb"), output)
    found = run.shown(results.power_spectra(pipeline, perfect, bins=[16, 29])[1])
    power = (
        hp.alm2cl(part("cmb")[-1, int(run.fields == "EB")]) / beam(BEAMS[-1], LMAX) ** 2
    )
    expected = (power * ell * (ell + 1) / (2 * np.pi))[16:29].mean()
    assert found.flat[0] == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(
            case,
            id=", ".join(v for v in case.values() if v not in PLAIN.values()),
            marks=[pytest.mark.slow] * (number >= QUICK),
        )
        for number, case in enumerate(CASES)
    ],
)
def test_features_work_together(case, tmp_path):
    run = Run(case, str(tmp_path))
    pipeline, maps, output, error = fitted(run)
    check_another_form(case, run, error)
    kept = {
        name: case[name] for name in ("fields", "target", "method", "beam", "filters")
    }
    # `centre` leaves offsets unfitted, and the paper's method errs in mixed units.
    judge = LEVELLED if run.windows == "centre" else run
    if is_sound := (run.method, run.units) != ("paper", "mixed units"):
        assert size(error, judge) < 2.2 * size(plain_error(**kept), judge)
        check_scores_and_errors(run, pipeline, maps, output, error)
    save_pipeline(tmp_path / "saved.gilc", pipeline)
    for copy in (
        load_pipeline(tmp_path / "saved.gilc"),
        pickle.loads(pickle.dumps(pipeline)),
    ):
        assert_allclose(copy.transform(maps), output, rtol=1e-6)
    if run.target != "sz":
        if is_sound:
            check_cmb(run, pipeline)
        check_spectra(run, pipeline, output)


@pytest.mark.parametrize(
    "features",
    [
        {"cut": "footprints", "dipole": "remove_dipole"},
        {"cut": "footprints", "dipole": "solar dipole"},
    ],
    ids=str,
)
def test_channels_that_differ_get_one_treatment(features):
    run = Run(PLAIN | features)
    check_cmb(run, fitted(run)[0])


def test_a_stated_filter_costs_nothing_under_a_mask_in_polarisation():
    run = Run(PLAIN | {"fields": "EB", "cut": "mask", "filters": "transfers"})
    assert size(fitted(run)[3]) < 1.2 * size(plain_error(fields="EB", cut="mask"))


def test_polarised_alms_on_a_patch_are_as_good_as_maps():
    errors = []
    for form in ("alms", "ring"):
        run = Run(PLAIN | {"form": form, "fields": "EB"})
        pipeline = run.pipeline().set_params(needlets__mask=run.xyz[2] < -0.3)
        shown = run.shown(pipeline.fit_transform(run.given(run.total())))
        errors.append(size(shown - run.expected(run.wanted(), shown)))
    assert errors[0] < 1.5 * errors[1]


def test_the_cases_hold_every_pair():
    assert set().union(*map(pairs_of, CASES)) == every_pair()
    values = [value for each in FEATURES.values() for value in each]
    assert len(set(values)) == len(values)


@pytest.mark.parametrize("pair", REFUSED, ids=" with ".join)
def test_other_pairs_are_listed_and_refused_before_any_transform(pair, monkeypatch):
    message, listed = REFUSED[pair]
    assert listed in (Path(__file__).parents[1] / "docs/limits.md").read_text("utf-8")
    case = {n: v for n, each in FEATURES.items() for v in pair if v in each}
    run = Run(PLAIN | case | ({"target": "cmb"} if "balance" in case else {}))
    pipeline, maps = run.pipeline(), run.given(run.total())
    monkeypatch.delattr(Pixelisation, "analyse")
    with pytest.raises(ValueError, match=message):
        pipeline.fit(maps)
