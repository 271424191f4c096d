"""The filters' defining identities, on random matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from literal_paper import pixel_filter
from numpy.linalg import inv
from numpy.testing import assert_allclose

from gilc_sklearn._algebra.borrowing import signal_modes
from gilc_sklearn._algebra.filters import constrained_filter, multidimensional_filter
from gilc_sklearn._algebra.subspace import AIC_THRESHOLD, Problem, Projected
from gilc_sklearn._weights.methods._full import Full
from gilc_sklearn._weights.methods.paper import Method as Paper


@st.composite
def problems(draw, correlated=True):
    """Return a sample covariance R, the noise covariance N and mixing vectors A."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n = draw(st.integers(3, 9))
    A = rng.normal(size=(n, draw(st.integers(0, 2))))
    signals = np.hstack([5 * A, 10 * rng.normal(size=(n, draw(st.integers(0, n + 2))))])
    root = np.diag(rng.uniform(0.5, 2, n)) + correlated * 0.2 * np.tril(
        rng.normal(size=(n, n)), -1
    )
    mixing = np.hstack([signals, root])
    samples = mixing @ rng.normal(size=(mixing.shape[1], 300))
    return samples @ samples.T / 300, root @ root.T, A


thresholds = st.floats(1.05, 30)


def solve(method, R, N, A, threshold, wiener=False):
    modes = method(Problem(R[None], N, A)).modes(threshold)
    F = modes.mixing[0][:, : modes.rank[0]]
    return multidimensional_filter(modes, wiener)[0], F


@pytest.mark.parametrize("method", [Projected, Paper, Full])
@given(problems(), thresholds)
def test_the_filter_keeps_the_subspace_and_nothing_more(method, problem, threshold):
    B, F = solve(method, *problem, threshold)
    assert_allclose(B @ F, F, atol=1e-8)
    assert np.trace(B) == pytest.approx(F.shape[1], abs=1e-8)


@pytest.mark.parametrize("wiener", [False, True])
@given(problems(), thresholds)
def test_projected_cancels_what_is_deprojected(wiener, problem, threshold):
    B, _ = solve(Projected, *problem, threshold, wiener)
    assert_allclose(B @ problem[2], 0, atol=1e-9)


@pytest.mark.parametrize("method", [Projected, Paper])
@given(problems(), thresholds, st.integers(0, 1000))
def test_the_filter_is_the_least_variance_one_in_any_basis(
    method, problem, threshold, seed
):
    R, _, A = problem
    B, F = solve(method, *problem, threshold)
    rank = F.shape[1]
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(rank, rank))).Q
    F = F @ rotation * np.linspace(0.3, 3, rank)
    constraints = np.hstack([F, A]) if method is Projected else F
    weights = inv(constraints.T @ inv(R) @ constraints) @ constraints.T @ inv(R)
    assert_allclose(B, F @ weights[:rank], atol=1e-6)


@given(problems(correlated=False), thresholds)
def test_paper_is_the_published_formula(problem, threshold):
    R, N, A = problem
    expected = pixel_filter(R, np.sqrt(np.diag(N)), A, threshold)
    assert_allclose(solve(Paper, *problem, threshold)[0], expected, atol=1e-7)


@given(problems())
def test_full_subtracts_the_ilc_whatever_the_noise(problem):
    R, _, A = problem
    expected = np.eye(len(R)) - A @ inv(A.T @ inv(R) @ A) @ A.T @ inv(R)
    assert_allclose(solve(Full, *problem, 0)[0], expected, atol=1e-7)


@given(problems(), thresholds)
def test_wiener_with_nothing_deprojected_is_signal_over_total(problem, threshold):
    R, N, A = problem
    root = np.linalg.cholesky(N)
    values, vectors = np.linalg.eigh(inv(root) @ R @ inv(root).T)
    signal = (
        root
        @ (vectors * np.where(values > threshold, values - 1, 0))
        @ vectors.T
        @ root.T
    )
    for method in (Projected, Paper):
        assert_allclose(
            solve(method, R, N, A[:, :0], threshold, True)[0],
            signal @ inv(R),
            atol=1e-8,
        )


@given(problems(), thresholds)
def test_projected_does_not_depend_on_the_channels_units(problem, threshold):
    R, N, A = problem
    unit = np.geomspace(1e-6, 1e6, len(R))
    square = np.outer(unit, unit)
    scaled, _ = solve(Projected, R * square, N * square, unit[:, None] * A, threshold)
    assert_allclose(
        scaled * unit / unit[:, None],
        solve(Projected, *problem, threshold)[0],
        atol=1e-7,
    )


@given(st.lists(st.floats(0.2, 12), min_size=1, max_size=9))
def test_the_aic_threshold_minimises_akaikes_criterion(eigenvalues):
    d = np.sort([value for value in eigenvalues if value > 1])[::-1]
    criterion = [2 * m + np.sum(d[m:] - np.log(d[m:]) - 1) for m in range(d.size + 1)]
    assert np.argmin(criterion) == np.sum(d > AIC_THRESHOLD)


@given(problems())
def test_constrained_weights_follow_the_textbook(problem):
    R, _, A = problem
    A = np.column_stack([np.ones(len(R)), A])
    expected = (inv(A.T @ inv(R) @ A) @ A.T @ inv(R))[:1]
    assert_allclose(constrained_filter(R, A), expected, atol=1e-7, rtol=1e-6)


@given(st.integers(0, 2**32), st.integers(1, 3))
def test_projected_finds_the_true_mixing_of_an_exact_covariance(seed, rank):
    rng = np.random.default_rng(seed)
    F, A = 3 * rng.normal(size=(7, rank)), rng.normal(size=(7, 1))
    N = np.diag(rng.uniform(0.5, 2, 7))
    B, _ = solve(Projected, F @ F.T + 9 * A @ A.T + N, N, A, 1.001)
    assert_allclose(B @ F, F, atol=1e-7)


def test_a_lent_mode_weighs_what_its_corrected_slope_tells():
    covariance, cmb = np.diag([50.0, 9, 1.5]), np.eye(3)[:, :1]
    modes = signal_modes(covariance, np.eye(3), cmb)
    assert_allclose(modes @ modes.T, np.diag([0, 8**2 / 9, 0]), atol=1e-12)
