"""A last step that returns one component: the standard or the constrained ILC."""

from typing import Self

from numpy.typing import ArrayLike

from .._instrument.mixing import Component, Components
from .._separation.coefficients import Coefficients
from .._separation.weights import component_weights
from .._skies import SkiesLike
from .base import WeightingStep, workers_of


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
        preserve: Component = "cmb",
        deproject: Components = (),
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.preserve = preserve
        self.deproject = deproject
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Coefficients, y: SkiesLike | None = None) -> Self:
        """Find the weights from the output of `LocalCovarianceEstimator`."""
        self._state = component_weights(
            self._covariance(X), self.preserve, self.deproject, workers_of(self)
        )
        return self

    def score(
        self, X: Coefficients, y: SkiesLike, sample_weight: ArrayLike | None = None
    ) -> float:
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
