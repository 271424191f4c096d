"""A last step that returns one component: the standard or the constrained ILC."""

from typing import Self

from numpy.typing import ArrayLike

from .._instrument.mixing import Component, Components, mixing_vector, residual_of
from .._needlets.frame import Frame
from .._skies import SkiesLike
from .._typing import PerBand, PerField, Threshold
from .._weights.plan import Settings
from .._weights.weights import component_weights
from ..noise._whitening import Noise
from .base import WeightingStep, workers_of
from .coefficients import Coefficients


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
        Here and in `threshold`, a dict gives one for each of ``"T"``, ``"E"``, ``"B"``.
    threshold : float, "aic", "full", or one for each band, default="full"
        ``"full"`` is the ILC. Otherwise, only the foreground modes above the threshold
        are subtracted, with Wiener gains, which adds less noise where they are faint.
    foreground_weight : float or one for each band, default=1
        Minimise the noise plus so many times the foregrounds. Above 1 the map has less
        foreground and more noise, which a spectrum can be rid of.
    noise : array-like of depths, noise model or list of models, optional
        As in `SignalSubspaceRank`. The plain ILC does not use it.
    borrow : bool, default=False
        Fit the weights that cancel or keep a component to the whole sky, let a band
        borrow from finer ones, and depart from that fit only where the data demand.
    prior : bool, default=False
        Let the known range of foreground spectra help the fit for the CMB, as far as
        the data agree. It matters on a cut sky, and needs an `Instrument`.
    n_jobs : int, optional
        Threads, or -1 for one a core. None is one, unless ``joblib.parallel_config``
        says otherwise.
    verbose : bool, default=False
        Show progress bars.

    Attributes
    ----------
    weights_ : list of ndarray
        For each band, ``(n_rows, n_columns, 1, n)`` on the grid of
        `LocalCovarianceEstimator.covariances_`, or of its narrow window.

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
        deproject: PerField[Components] = (),
        threshold: PerField[PerBand[Threshold]] = "full",
        foreground_weight: PerBand[float] = 1,
        noise: Noise = None,
        borrow: bool = False,
        prior: bool = False,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.preserve = preserve
        self.deproject = deproject
        self.threshold = threshold
        self.foreground_weight = foreground_weight
        self.noise = noise
        self.borrow = borrow
        self.prior = prior
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Coefficients, y: SkiesLike | None = None) -> Self:
        """Find the weights from the output of `LocalCovarianceEstimator`."""
        covariance = self._covariance(X)
        settings = component_settings(self, covariance.frame)
        self._keep(component_weights(covariance, settings, workers_of(self)))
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


def component_settings(step: ConstrainedILC, frame: Frame) -> Settings:
    if residual_of(step.preserve):
        raise ValueError("A residual is for what is deprojected, and not for preserve.")
    vector = mixing_vector(step.preserve, frame.instrument, frame.n_channels)
    given = step.threshold, step.deproject, step.noise, step.borrow, step.prior
    return Settings(*given, preserved=vector, foreground_weight=step.foreground_weight)
