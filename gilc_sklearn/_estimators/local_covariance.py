"""The second step: local covariances between channels."""

from dataclasses import replace
from typing import Literal, Self

import numpy as np

from .._checks import check_flag
from .._covariance.covariance import Covariance, Kind, measure_covariance
from .._covariance.emphasis import emphasis_for
from .._covariance.regions import RegionMaps
from .._covariance.windows import WindowSettings, check_room, plan_tilings
from .._needlets.analysis import half_difference
from .._needlets.frame import Frame
from .._skies import SkiesLike, SkyLike
from .._sphere.tiling import Tiling
from .._sphere.windows import ARCMIN, FWHM_PER_SIGMA
from .._typing import Numbers, PerBand
from .base import Step, by_band, state_of, workers_of
from .coefficients import Coefficients


class LocalCovarianceEstimator(Step[Covariance]):
    """Average the products of channels over a Gaussian window, in each band.

    Fitting on several skies pools their covariances.

    Parameters
    ----------
    ilc_bias : float or one for each band, default=0.01
        Sets the window's size by FWHM² = 4π(n − 1) / (ilc_bias · N), for a band of n
        channels and N modes. Smaller values give wider windows, and 0 gives one
        matrix for the whole sky.
    fwhm : float or one for each band, optional
        The window's FWHM in arcminutes, in place of `ilc_bias`. A band whose entry is
        None follows `ilc_bias`.
    weighting : "auto", "cmb", "inverse_variance", None or array-like, default="auto"
        How the multipoles of a band are weighed in its covariance. None weighs them
        alike, as the paper does. ``"cmb"`` weighs down those where the CMB is strong.
        ``"auto"`` is None on the full sky, and turns into ``"cmb"`` as the mask grows.
        ``"inverse_variance"`` divides by the power of the CMB and the noise, as suits
        `narrow_modes`. An array gives a positive weight for each ℓ.
    narrow_modes : float or one for each band, optional
        Adds a narrow, unweighted window with FWHM² = 4π · narrow_modes / N, in which
        the later steps find and weigh the foreground modes. The other window is then
        left only to subtract the deprojected components.
    donut : bool, default=False
        Leave the middle out of the moving window, so that weights are not fitted to the
        sky that they act on, and cannot cancel its signal by chance. That spares the
        signal's power, and raises the error. A narrow window stays whole.
    regions : array-like, or a list with one or None for each band, optional
        A map of labels from 0, in the output's coordinates and at any resolution. Each
        label gets one covariance, in place of the moving window. Masked pixels may be
        negative or NaN. See `equal_area_regions`.
    centre : bool, default=False
        Subtract the mean of each window or region first, as WMAP and pyilc do.
    shared : {"EB", "QU"}, optional
        One covariance, and so one set of weights, for both parts of the polarisation.
        ``"EB"`` weighs maps of E and B. ``"QU"`` weighs Q and U themselves, which keeps
        the weights local but turns a little E into B where they vary.
    splits : pair of skies, optional
        Two skies with independent noise, whose mean is X. The covariance is then that
        of one with the other, which holds no noise. Not with the adaptive method.
    n_jobs : int, optional
        Threads, or -1 for one a core. None is one, unless ``joblib.parallel_config``
        says otherwise.
    verbose : bool, default=False
        Show progress bars.

    Attributes
    ----------
    covariances_ : list of ndarray
        For each band, ``(n_rows, n_columns, n, n)`` at the working beam. Rows run
        about evenly from the north pole to the south, and columns evenly eastwards
        from φ = 0. With `regions` there is one row, and a column for each label on the
        observed sky, in rising order. Polarisation adds a first axis of fields.
    fwhm_ : ndarray of shape (n_bands,)
        In arcminutes; infinite for a band with one matrix or with regions.
    narrow_fwhm_ : ndarray of shape (n_bands,) or None
        The same for the narrow window, if there is one.

    Examples
    --------
    >>> from gilc_sklearn import Instrument, LocalCovarianceEstimator, NeedletTransform
    >>> from gilc_sklearn.datasets import make_sky
    >>> wmap = Instrument.preset("wmap")
    >>> sky = make_sky(wmap, nside=32, random_state=0).total
    >>> coefficients = NeedletTransform(wmap).fit_transform(sky)
    >>> LocalCovarianceEstimator(ilc_bias=0).fit(coefficients).covariances_[0].shape
    (1, 1, 5, 5)
    """

    def __init__(
        self,
        *,
        ilc_bias: PerBand[float] = 0.01,
        fwhm: PerBand[float | None] = None,
        weighting: Literal["auto", "cmb", "inverse_variance"] | Numbers | None = "auto",
        narrow_modes: PerBand[float] | None = None,
        donut: bool = False,
        regions: RegionMaps = None,
        centre: bool = False,
        shared: Literal["EB", "QU"] | None = None,
        splits: tuple[SkyLike, SkyLike] | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.ilc_bias = ilc_bias
        self.fwhm = fwhm
        self.weighting = weighting
        self.narrow_modes = narrow_modes
        self.donut = donut
        self.regions = regions
        self.centre = centre
        self.shared = shared
        self.splits = splits
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _fit(self, X: Coefficients, keep_grids: bool) -> Self:
        frame, workers = X.frame, workers_of(self)
        (kind, tilings, emphasis), noise = plan(self, frame, X.n_skies, X.dtype), None
        if self.splits is not None:
            noise = half_difference(frame, X.held(), self.splits, workers)
        self._keep(
            measure_covariance(
                frame,
                X.each(workers),
                tilings,
                emphasis,
                workers,
                keep_grids,
                shared=kind.shared,
                centre=self.centre,
                half_difference=noise,
            )
        )
        return self

    def fit(self, X: Coefficients, y: SkiesLike | None = None) -> Self:
        """Measure the covariances of the output of `NeedletTransform`."""
        return self._fit(self._coefficients(X), keep_grids=False)

    def transform(self, X: Coefficients) -> Coefficients:
        """Attach the fitted covariances to the coefficients."""
        covariance = state_of(self)
        coefficients = self._coefficients(X, covariance.frame)
        return replace(coefficients, covariance=covariance, subspace=None)

    def fit_transform(
        self, X: Coefficients, y: SkiesLike | None = None
    ) -> Coefficients:
        """Fit, and attach the covariances to the coefficients."""
        keeping = self._coefficients(X).keeping_grids()
        return self._fit(keeping, keep_grids=keeping.n_skies == 1).transform(keeping)

    @property
    def covariances_(self) -> list[np.ndarray]:
        covariance = state_of(self)
        return by_band(covariance.frame, covariance.matrices)

    @property
    def fwhm_(self) -> np.ndarray:
        return _widths(state_of(self))

    @property
    def narrow_fwhm_(self) -> np.ndarray | None:
        narrow = state_of(self).narrow
        return None if narrow is None else _widths(narrow)


def plan(
    step: LocalCovarianceEstimator, frame: Frame, n_skies: int, dtype: np.dtype
) -> tuple[Kind, tuple[dict[int, Tiling], dict[int, Tiling]], np.ndarray | None]:
    """Check a step's settings. Return its two windows' cells, and its emphasis."""
    check_flag("centre", step.centre)
    if step.splits is not None:
        if not hasattr(step.splits, "__len__") or len(step.splits) != 2:
            raise ValueError("splits must be a pair of skies, each in the form of X.")
        if step.narrow_modes is not None:
            raise ValueError(
                "A narrow window holds too few modes for splits. Leave out adaptive "
                "and narrow_modes, or pass the splits as noise=HalfDifference."
            )
        for half in step.splits:
            if len(frame.view(half, "A split")) > 1:
                raise ValueError("Each split must be one sky, in the form of X.")
    settings = WindowSettings(
        step.ilc_bias,
        step.fwhm,
        step.narrow_modes,
        step.regions,
        step.shared,
        check_flag("donut", step.donut),
    )
    plans = plan_tilings(frame, settings, n_skies)
    check_room(frame, plans, dtype.itemsize, workers_of(step).threads)
    kind = Kind(bool(plans[1]), step.shared is not None, step.splits is not None)
    return kind, plans, emphasis_for(step.weighting, frame, kind.shared)


def _widths(covariance: Covariance) -> np.ndarray:
    widths = np.full(len(covariance.frame.bands), np.inf)
    for band, tiling in covariance.tilings.items():
        widths[band] = tiling.sigma * FWHM_PER_SIGMA / ARCMIN or np.inf
    return widths
