"""A last step that returns one component: the standard or the constrained ILC."""

from typing import Any, Self

import numpy as np

from .._algebra.filters import constrained_filter
from .._instrument.mixing import check_constraints, components_per_band, mixing_vector
from .._needlets.containers import Weights
from .base import WeightingStep


class ConstrainedILC(WeightingStep):
    """Return the least-variance map that keeps one component and cancels others.

    It follows `LocalCovarianceEstimator` and gives one map for each sky, at
    ``output_fwhm`` or else at the sharpest channel's beam. The map is the amplitude of
    `preserve`: µK_CMB for the CMB whatever the maps' units, and Compton y for SZ.

    Parameters
    ----------
    preserve : str, Emission or array-like, default="cmb"
        A law, or a mixing vector in the instrument's units.
    deproject : sequence, default=()
        Laws or mixing vectors to cancel. A list of tuples gives one set for each band.
    n_jobs : int, optional
        Threads. None is one, and -1 is one for each core.
    verbose : bool, default=False
        Show progress bars.

    Attributes
    ----------
    weights_ : list of ndarray
        For each band, ``(n_rows, n_columns, 1, n)`` on the grid of
        `LocalCovarianceEstimator.covariances_`.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from gilc_sklearn import *
    >>> from gilc_sklearn.datasets import make_sky
    >>> planck = Instrument.preset("planck_bluebook")
    >>> pipe = make_pipeline(
    ...     NeedletTransform(planck),
    ...     LocalCovarianceEstimator(),
    ...     ConstrainedILC(preserve="sz", deproject=("cmb", "cib")),
    ... )
    >>> pipe.fit_transform(make_sky(planck, nside=32, random_state=0).total).shape
    (12288,)
    """

    def __init__(
        self,
        *,
        preserve: Any = "cmb",
        deproject: Any = (),
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.preserve = preserve
        self.deproject = deproject
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the weights from the output of `LocalCovarianceEstimator`."""
        covariance = self._covariance(X)
        frame = covariance.frame
        preserved = mixing_vector(self.preserve, frame.instrument, frame.n_channels)
        others = components_per_band("deproject", self.deproject, frame.n_bands)
        mixing = {b: frame.mixing([preserved, *others[b]], b) for b in frame.bands}
        for band, vectors in mixing.items():
            check_constraints(vectors, covariance.scales(band), frame.describe(band))

        def solve(band: int) -> np.ndarray:
            return constrained_filter(covariance.matrices[band], mixing[band])

        matrices = covariance.map_bands(solve, self._workers(), "Finding weights")
        self._state = Weights(frame, covariance.tilings, matrices, None, preserved)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return minus the mean squared error over the unmasked pixels.

        Parameters
        ----------
        X : the output of the step before
        y : array-like
            The true component: in the form of the maps that entered the pipeline, or
            as one map for each sky, at the output's beam and in its unit.
        sample_weight : array-like of shape (n_skies,), optional
        """
        return self._score(X, y, sample_weight)
