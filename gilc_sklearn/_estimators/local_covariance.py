"""The second step: local covariances between channels."""

import math
from typing import Any, Self

import numpy as np

from .._checks import check_number, per_band
from .._limits import check_memory
from .._needlets.containers import Coefficients, Covariance
from .._needlets.frame import Frame
from .._needlets.moments import GridStore, local_covariances, tiling_for, window_width
from .._needlets.weighting import emphasis_for
from .._sphere.tiling import Tiling
from .._sphere.windows import ARCMIN, FWHM_PER_SIGMA
from .base import Step, by_band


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
    weighting : "auto", "cmb", None or array-like, default="auto"
        How the multipoles of a band are weighed in its covariance. None weighs them
        alike, as the paper does. ``"cmb"`` weighs down those where the CMB is strong,
        and lowers the error more than any other setting. ``"auto"`` is None on the full
        sky, and turns into ``"cmb"`` as the mask grows. An array gives a positive
        weight for each ℓ.
    n_jobs : int, optional
        Threads. None is one, and -1 is one for each core.
    verbose : bool, default=False
        Show progress bars.

    Attributes
    ----------
    covariances_ : list of ndarray
        For each band, ``(n_rows, n_columns, n, n)`` at the working beam. Rows run
        about evenly from the north pole to the south, and columns evenly eastwards
        from φ = 0. Polarisation adds a first axis of fields.
    fwhm_ : ndarray of shape (n_bands,)
        In arcminutes; infinite for a band with one matrix.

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
        ilc_bias: Any = 0.01,
        fwhm: Any = None,
        weighting: Any = "auto",
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.ilc_bias = ilc_bias
        self.fwhm = fwhm
        self.weighting = weighting
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _plan(self, frame: Frame, n_skies: int) -> dict[int, Tiling]:
        """Check the parameters, and lay out each band's cells."""
        biases = per_band("ilc_bias", self.ilc_bias, frame.n_bands)
        widths = per_band("fwhm", self.fwhm, frame.n_bands)
        tilings, n_values = {}, 0
        for band in frame.bands:
            if check_number("ilc_bias", biases[band]) >= 1:
                raise ValueError(
                    f"ilc_bias is a fraction below 1, such as 0.01, not {biases[band]}."
                )
            if widths[band] is None:
                sigma = window_width(frame, band, biases[band])
            else:
                fwhm = check_number("fwhm", widths[band], positive=True)
                sigma = fwhm * ARCMIN / FWHM_PER_SIGMA
            tilings[band] = tiling_for(frame, band, sigma)
            _check_modes(frame, band, sigma, n_skies)
            n_values += (
                math.prod(tilings[band].node_shape) * len(frame.channels(band)) ** 2
            )
        # The later steps each hold a few arrays of the same size.
        check_memory(
            8 * 8 * len(frame.fields) * n_values,
            "Solving for the weights in windows this small",
            "Lower ilc_bias or raise fwhm, which is in arcminutes.",
        )
        return tilings

    def _fit(self, coefficients: Coefficients, store: GridStore | None) -> Self:
        frame, workers = coefficients.frame, self._workers()
        tilings = self._plan(frame, coefficients.n_skies)
        emphasis = emphasis_for(self.weighting, frame)
        matrices = local_covariances(
            frame.emphasised(emphasis),
            coefficients.each(workers),
            tilings,
            coefficients.dtype,
            workers,
            store if emphasis is None else None,
        )
        self._state = Covariance(
            frame, emphasis, tilings, matrices, coefficients.n_skies
        )
        return self

    def fit(self, X: Any, y: Any = None) -> Self:
        """Measure the covariances of the output of `NeedletTransform`."""
        return self._fit(self._coefficients(X), None)

    def transform(self, X: Any) -> Coefficients:
        """Attach the fitted covariances to the coefficients."""
        covariance = self._fitted()
        return self._coefficients(X, covariance.frame).extended(covariance)

    def fit_transform(self, X: Any, y: Any = None) -> Coefficients:
        """Fit, and attach the covariances to the coefficients."""
        coefficients = self._coefficients(X)
        coefficients.cache.clear()
        store = coefficients.cache if coefficients.n_skies == 1 else None
        return self._fit(coefficients, store).transform(X)

    @property
    def covariances_(self) -> list[np.ndarray]:
        covariance = self._fitted()
        return by_band(covariance.frame, covariance.matrices)

    @property
    def fwhm_(self) -> np.ndarray:
        covariance = self._fitted()
        widths = np.full(covariance.frame.n_bands, np.inf)
        for band, tiling in covariance.tilings.items():
            widths[band] = tiling.sigma * FWHM_PER_SIGMA / ARCMIN or np.inf
        return widths


def _check_modes(frame: Frame, band: int, sigma: float, n_skies: int) -> None:
    """Refuse a window so poor in modes that the weights could cancel any signal."""
    ell = np.flatnonzero(frame.windows[band])
    if frame.fields != "T":
        ell = ell[ell >= 2]
    # A Gaussian window has the statistical weight of an area of 4πσ².
    share = min(sigma**2 or 1, frame.sky_fraction)
    n_modes, n_channels = (
        n_skies * share * (2 * ell + 1).sum(),
        len(frame.channels(band)),
    )
    if n_modes < n_channels:
        raise ValueError(
            f"A window in {frame.describe(band)} holds about {n_modes:.2g} modes, too "
            f"few for the covariance of {n_channels} channels. Widen the band with "
            "ell_peaks, or the window with ilc_bias or fwhm (in arcminutes)."
        )
