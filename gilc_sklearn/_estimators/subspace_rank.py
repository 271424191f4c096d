"""The third step: how many dimensions the foregrounds fill, and which."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._algebra.subspace import (
    AIC_THRESHOLD,
    Decomposition,
    Full,
    Modes,
    Paper,
    Projected,
)
from .._checks import check_choice, check_integer, is_number, per_band
from .._instrument.mixing import check_constraints, components_per_band
from .._needlets.containers import Coefficients, Covariance, Subspace
from .._needlets.frame import Frame
from .._needlets.noise import (
    NoiseModel,
    Request,
    Seen,
    depth_spectra,
)
from .._needlets.noise_checks import check_definite, warn_if_inconsistent
from .._sphere import pixels
from ..noise import White
from .base import Step, by_band

_METHODS = {"projected": Projected, "paper": Paper}


def threshold_value(threshold: Any) -> float | None:
    """Return the eigenvalue above which a mode is kept, or None to keep them all."""
    if isinstance(threshold, str) and threshold in ("aic", "full"):
        return AIC_THRESHOLD if threshold == "aic" else None
    if not (is_number(threshold) and threshold > 1):
        raise ValueError(
            f"threshold must be a number above 1, 'aic' or 'full', not {threshold!r}. "
            "Pure noise has eigenvalues of 1."
        )
    return float(threshold)


def _models(name: str, value: Any) -> list[NoiseModel]:
    models = list(value) if isinstance(value, list | tuple) else [value]
    if all(isinstance(model, NoiseModel) for model in models):
        return models
    if name == "noise" and (np.ndim(value) == 1 or is_number(value)):
        return [White(value)]
    raise ValueError(
        f"{name} must be a model from gilc_sklearn.noise, such as Spectra(cl) or "
        f"Simulations(skies), or a list of them, not {type(value).__name__}."
    )


def _see(models: list[NoiseModel], request: Request) -> Seen:
    first, *others = (model._see(request) for model in models)
    return sum(others, first)


class SignalSubspaceRank(Step[Subspace]):
    """Find the foreground subspace at each place and scale.

    Parameters
    ----------
    threshold : float, "aic", "full", or one for each band, default="aic"
        A mode is kept if its variance exceeds the noise's by this factor. The paper
        uses 1.25, and Akaike's criterion comes to 4.505. ``"full"`` keeps every mode,
        which is plain CMB subtraction and needs no noise model.
    deproject : sequence, default=("cmb",)
        What the output must not hold: names or `Emission` laws, or mixing vectors in
        the instrument's units. A list of tuples gives one set for each band.
    method : {"projected", "paper"}, default="projected"
        ``"projected"`` removes the deprojected components exactly, before counting
        modes. ``"paper"`` is the method as published.
    noise : array-like of depths, noise model or list of models, optional
        See `gilc_sklearn.noise`. The default is the instrument's depths.
    nuisance : noise model or list of models, optional
        Signals that count as noise.
    n_jobs : int, optional
        Threads. None is one, and -1 is one for each core.
    verbose : bool, default=False
        Show progress bars.

    Attributes
    ----------
    eigenvalues_ : list of ndarray
        For each band, the whitened eigenvalues that meet the threshold, largest
        first, on the grid of `LocalCovarianceEstimator.covariances_`.
    ranks_ : list of ndarray
        For each band, the number of foreground modes N_FG on that grid.

    Examples
    --------
    >>> from gilc_sklearn import Instrument, make_gilc
    >>> from gilc_sklearn.datasets import make_sky
    >>> wmap = Instrument.preset("wmap")
    >>> sky = make_sky(wmap, nside=32, random_state=0).total
    >>> pipe = make_gilc(wmap, threshold=2, deproject=("cmb", "sz")).fit(sky)
    >>> pipe["rank"].rank_maps(nside=8).shape
    (2, 768)
    """

    def __init__(
        self,
        *,
        threshold: Any = "aic",
        deproject: Any = ("cmb",),
        method: str = "projected",
        noise: Any = None,
        nuisance: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.threshold = threshold
        self.deproject = deproject
        self.method = method
        self.noise = noise
        self.nuisance = nuisance
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _thresholds(self, frame: Frame) -> list[float | None]:
        given = per_band("threshold", self.threshold, frame.n_bands)
        return [threshold_value(threshold) for threshold in given]

    def _noise(self, covariance: Covariance, needed: bool) -> tuple[Seen | None, Any]:
        """Return what whitens the covariances, and the spectra that weigh a score."""
        frame = covariance.frame
        nominal = depth_spectra(frame)
        models = [] if self.noise is None else _models("noise", self.noise)
        nuisances = [] if self.nuisance is None else _models("nuisance", self.nuisance)
        if not models and nominal is None:
            if needed:
                raise ValueError(
                    "A threshold needs a noise model. Give the Instrument depths, "
                    "pass noise=, or use threshold='full'."
                )
            return None, None
        request = Request(
            covariance.measuring_frame, covariance.tilings, self._workers()
        )
        total = noise = _see(models or [White()], request)
        check_definite(frame, noise)
        if nuisances:
            total = noise + _see(nuisances, replace(request, on_sky=True))
            check_definite(frame, total)
        if needed:
            warn_if_inconsistent(covariance, noise, total)
        # The instrument's own depths keep scores comparable between noise models.
        return total, noise.spectra if nominal is None else nominal

    def _constraints(self, covariance: Covariance) -> dict[int, np.ndarray]:
        frame = covariance.frame
        components = components_per_band("deproject", self.deproject, frame.n_bands)
        mixing = {band: frame.mixing(components[band], band) for band in frame.bands}
        for band, vectors in mixing.items():
            check_constraints(vectors, covariance.scales(band), frame.describe(band))
        return mixing

    def _decomposer(
        self, covariance: Covariance, needs_noise: bool
    ) -> tuple[Callable[[int, bool], Decomposition], np.ndarray | None]:
        """Return a function of (band, keep every mode), and the noise spectra."""
        method = _METHODS[check_choice("method", self.method, _METHODS)]
        mixing = self._constraints(covariance)
        noise, spectra = self._noise(covariance, needs_noise)

        def decompose(band: int, full: bool) -> Decomposition:
            scales = np.diag(covariance.scales(band) ** 2)
            whitener = scales if noise is None else noise.matrices[band]
            kind = Full if full else method
            return kind(covariance.matrices[band], whitener, mixing[band])

        return decompose, spectra

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the subspace from the output of `LocalCovarianceEstimator`."""
        covariance = self._covariance(X)
        frame = covariance.frame
        thresholds = self._thresholds(frame)
        decompose, spectra = self._decomposer(covariance, any(thresholds))

        def solve(band: int) -> Modes:
            return decompose(band, not thresholds[band]).modes(thresholds[band] or 0)

        modes = covariance.map_bands(solve, self._workers(), "Finding ranks")
        self._state = Subspace(frame, covariance.tilings, modes, spectra)
        return self

    def transform(self, X: Any) -> Coefficients:
        """Attach the fitted subspace to the coefficients."""
        subspace = self._fitted()
        coefficients = self._coefficients(X, subspace.frame)
        return coefficients.extended(coefficients.covariance, subspace)

    def rank_maps(self, nside: int | None = None) -> np.ndarray:
        """Return N_FG as HEALPix maps, in the ordering of the input.

        Parameters
        ----------
        nside : int, optional
            The default is the input's.

        Returns
        -------
        ndarray of float32, of shape (n_bands, n_pix)
            NaN where masked. Polarisation adds a first axis of fields.
        """
        subspace = self._fitted()
        frame = subspace.frame
        nside = frame.nside if nside is None else check_integer("nside", nside, 1)
        if frame.nest:
            pixels.check_nested(nside, "NESTED ordering")
        theta, phi = pixels.angles(nside, frame.nest)
        maps = np.zeros((len(frame.fields), frame.n_bands, theta.size), np.float32)
        for band, modes in subspace.modes.items():
            rows, columns = subspace.tilings[band].nearest_nodes(theta, phi)
            maps[:, band] = modes.rank[:, rows, columns]
        if frame.mask is not None:
            hidden = frame.mask[pixels.pixels_at(frame.nside, theta, phi, True)] == 0
            maps[..., hidden] = np.nan
        return frame.public(maps)

    @property
    def eigenvalues_(self) -> list[np.ndarray]:
        subspace = self._fitted()
        return by_band(
            subspace.frame, {b: m.eigenvalues for b, m in subspace.modes.items()}
        )

    @property
    def ranks_(self) -> list[np.ndarray]:
        subspace = self._fitted()
        return by_band(subspace.frame, {b: m.rank for b, m in subspace.modes.items()})
