"""A fitted pipeline, opened up for the scores, error maps and spectra of its output."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import cast

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline, make_pipeline

from .._checks import GILCWarning
from .._masks.spectra import CutSky
from .._parallel import Workers
from .._skies import SkiesLike, SkyLike
from .._weights.weights import Weights
from .base import Step, WeightingStep, fitted_parameters, state_of, workers_of
from .coefficients import Coefficients
from .needlet_transform import NeedletTransform, Planned
from .pipeline import Kind, find_step, steps_of
from .scores import as_output, each_error


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back, in a repeated fit, the warnings that the real one has given."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GILCWarning)
        yield


class Fitted:
    def __init__(self, pipeline: BaseEstimator) -> None:
        self.needlets = find_step(pipeline, NeedletTransform)
        self.last = find_step(pipeline, WeightingStep)
        # Its many small steps would drown the progress of the work that asks for them.
        self.weights, self.workers = state_of(self.last), Workers(self.last.n_jobs)
        self.frame, steps = self.weights.frame, steps_of(pipeline)
        first = steps.index(self.needlets)
        self.users_steps, self.ours = steps[:first], steps[first:]
        if others := [step for step in self.ours if not isinstance(step, Step)]:
            raise ValueError(
                f"This cannot follow the step {type(others[0]).__name__}, which comes "
                "after NeedletTransform. Pass a slice of the pipeline without it."
            )

    def step(self, kind: type[Kind]) -> Kind:
        return find_step(make_pipeline(*self.ours), kind)

    def entering(self, X: SkiesLike) -> SkiesLike:
        """Take X through any steps of the user's that come before the needlets."""
        for step in self.users_steps:
            X = step.transform(X)
        return X

    def one_sky(self, X: SkiesLike, name: str = "X") -> Coefficients:
        coefficients = self.needlets.transform(self.entering(X))
        if coefficients.n_skies != 1:
            raise ValueError(f"{name} must be one sky. Pass several one at a time.")
        return coefficients

    def output(self, sky: Coefficients, weights: Weights | None = None) -> np.ndarray:
        """Return one sky's a_ℓm after the fitted weights, or after others."""
        return (weights or self.weights).apply(
            next(sky.each(self.workers)), self.workers
        )

    def outputs(
        self, coefficients: Coefficients
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each sky's a_ℓm after the fitted weights, and after perfect ones."""
        for sky in coefficients.each(self.workers):
            yield (
                self.weights.apply(sky, self.workers),
                as_output(self.weights, sky.alms),
            )

    def errors(self, X: SkiesLike, y: SkiesLike | None) -> Iterator[np.ndarray]:
        """Yield the a_ℓm of each sky's output less its truth."""
        coefficients = self.needlets.transform(self.entering(X))
        return each_error(self.weights, coefficients, y, self.workers)

    def observed(self, region: np.ndarray | None = None) -> CutSky:
        """Return the observed sky, or a part of it."""
        seen = self.frame.mask.observed() if region is None else region
        return CutSky(self.frame.pixels, seen, self.frame.lmax, self.workers.threads)

    def refit(self, sky: Coefficients | SkiesLike) -> tuple[Weights, Coefficients]:
        """Fit copies of the steps on another sky, with the fit's own mask and bands."""
        first, *middle, last = (
            clone(step).set_params(**fitted_parameters(step) | {"verbose": False})
            for step in self.ours
        )
        with quietly():
            if not isinstance(sky, Coefficients):
                frame = self.frame
                beams = replace(frame.beams, gains=None, shapes=None)
                layout = replace(frame.layout, cmb_dipole=False)  # none is simulated
                frame = replace(frame, layout=layout, beams=beams, completion=None)
                sky = first.fit_transform(Planned(frame, frame.view(sky)))
            for step in middle:
                sky = step.fit_transform(sky)
            return state_of(last.fit(sky)), cast(Coefficients, sky)


def _one_by_one(pipeline: Pipeline, skies: Iterator[SkyLike]) -> Iterator[np.ndarray]:
    for index, sky in enumerate(skies):
        try:
            yield pipeline.transform(sky)
        except ValueError as error:
            raise ValueError(f"In sky {index}: {error}") from error


def transform_each(
    pipeline: Pipeline, X: SkiesLike | Iterator[SkyLike]
) -> Iterator[np.ndarray]:
    """Yield ``pipeline.transform`` of each sky in turn, in memory that does not grow.

    Parameters
    ----------
    pipeline : Pipeline
        Fitted, or from `load_pipeline`. Its ``n_jobs`` and ``verbose`` apply.
    X : several skies
        A lazy set, such as `SimulatedSkies` or `SkyFiles`, is read as it is needed,
        and so is a generator of skies.

    Examples
    --------
    >>> from gilc_sklearn import Instrument, make_ilc, transform_each
    >>> from gilc_sklearn.datasets import SimulatedSkies
    >>> wmap = Instrument.preset("wmap")
    >>> skies = SimulatedSkies(wmap, nside=16, seeds=range(3))
    >>> [cmb.shape for cmb in transform_each(make_ilc(wmap).fit(skies[0]), skies)]
    [(3072,), (3072,), (3072,)]
    """
    fitted = Fitted(pipeline)
    if isinstance(X, Iterator):
        return _one_by_one(pipeline, X)
    skies, weights = fitted.needlets.transform(fitted.entering(X)), fitted.weights
    outputs = skies.each_output(
        weights.apply, weights.one_map, workers_of(fitted.last), weights.needed
    )
    return (skies.as_output(maps[None], weights.one_map, True) for maps in outputs)
