"""Several components of one sky, from one covariance."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from .. import _tuning as tuning
from .._checks import suggestion
from .._skies import SkiesLike
from .base import preserved_name, state_of, workers_of
from .coefficients import Coefficients
from .constrained_ilc import ConstrainedILC
from .local_covariance import LocalCovarianceEstimator
from .needlet_transform import NeedletTransform, planned
from .pipeline import Pipeline, check_ahead, steps_of

_INHERITED = ("noise", "borrow", "prior", "foreground_weight", "n_jobs", "verbose")


class ComponentUnion(BaseEstimator):
    """Separate several components, with one analysis and one covariance for all.

    Parameters
    ----------
    pipeline : Pipeline
        From `make_gilc` or `make_ilc`. Its own output is named ``"foregrounds"``, or
        after what it preserves.
    components : dict of str to dict
        For each further map, its name and its arguments of `ConstrainedILC`. The noise
        model, `foreground_weight` and the adaptive method default to the pipeline's.

    Attributes
    ----------
    pipelines_ : dict of str to Pipeline
        A fitted pipeline for each output, for error maps, spectra and saving.

    Examples
    --------
    >>> from gilc_sklearn import ComponentUnion, Instrument, make_gilc
    >>> from gilc_sklearn.datasets import make_sky
    >>> planck = Instrument.preset("planck_bluebook")
    >>> wanted = {"cmb": {"preserve": "cmb"}, "y": {"preserve": "sz"}}
    >>> union = ComponentUnion(make_gilc(planck), wanted)
    >>> list(union.fit_transform(make_sky(planck, nside=16, random_state=0).total))
    ['foregrounds', 'cmb', 'y']
    """

    def __init__(
        self, pipeline: Pipeline, components: Mapping[str, Mapping[str, Any]]
    ) -> None:
        self.pipeline = pipeline
        self.components = components

    def _pipelines(self) -> dict[str, Pipeline]:
        own = clone(self.pipeline).set_params()  # which settles `adaptive`
        kinds = [type(step) for step in steps_of(own)]
        if len(kinds) < 3 or kinds[:2] != [NeedletTransform, LocalCovarianceEstimator]:
            raise TypeError("pipeline must be one from make_gilc or make_ilc.")
        given, known = own[2].get_params(), ConstrainedILC().get_params()
        inherited = {name: given[name] for name in _INHERITED if name in given}
        if getattr(own, "adaptive", False):
            inherited["threshold"] = tuning.ADAPTIVE["threshold"]
        found = {preserved_name(own[-1], fitted=False): own}
        wanted = self.components
        if not isinstance(wanted, Mapping) or not all(
            isinstance(options, Mapping) and "preserve" in options
            for options in wanted.values()
        ):
            raise ValueError(
                "components must say what each map preserves, as in "
                "{'cmb': {'preserve': 'cmb'}, 'y': {'preserve': 'sz'}}."
            )
        for name, options in wanted.items():
            if name in found:
                raise ValueError(
                    f"The pipeline's own output is {name!r}. Rename the component."
                )
            for key in options.keys() - known.keys():
                raise ValueError(
                    f"{key!r} in the component {name!r} is no argument of "
                    f"ConstrainedILC. {suggestion(key, known)}"
                )
            last = ConstrainedILC(**inherited | dict(options))
            found[name] = Pipeline([*own.steps[:2], ("ilc", last)])
        return found

    def _fit(self, X: SkiesLike) -> Coefficients:
        pipelines = self._pipelines()
        needlets, covariance = steps_of(next(iter(pipelines.values())))[:2]
        given = planned(needlets, X)
        for each in pipelines.values():
            check_ahead(steps_of(each), given)
        shared = covariance.fit_transform(needlets.fit_transform(given))
        for each in pipelines.values():
            *middle, last = steps_of(each)[2:]
            last.fit(middle[0].fit_transform(shared) if middle else shared)
        self.pipelines_ = pipelines
        return shared

    def _maps(self, coefficients: Coefficients) -> dict[str, np.ndarray]:
        maps, names = {}, list(self.pipelines_)
        # The pipeline's own output is the largest, so it is last and takes the grids.
        for name in reversed(names):
            last = self.pipelines_[name][-1]
            weights, workers = state_of(last), workers_of(last)
            keep = name != names[0] and coefficients.holds_grids(weights.tilings)
            apply = partial(weights.apply, keep_grids=keep)
            maps[name] = coefficients.to_maps(
                apply, weights.one_map, workers, weights.needed
            )
        return {name: maps[name] for name in names}

    def fit(self, X: SkiesLike, y: SkiesLike | None = None) -> Self:
        """Fit the weights of every component."""
        self._fit(X)
        return self

    def transform(self, X: SkiesLike) -> dict[str, np.ndarray]:
        """Return each component's maps, under its name."""
        check_is_fitted(self)
        needlets = next(iter(self.pipelines_.values()))[0]
        return self._maps(needlets.transform(X).keeping_grids())

    def fit_transform(
        self, X: SkiesLike, y: SkiesLike | None = None
    ) -> dict[str, np.ndarray]:
        """Fit, and return each component's maps."""
        return self._maps(self._fit(X))
