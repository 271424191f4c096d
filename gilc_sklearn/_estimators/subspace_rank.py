"""The third step: how many dimensions the foregrounds fill, and which."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._checks import check_integer
from .._instrument.mixing import Components
from .._pixels import Healpix
from .._skies import SkiesLike
from .._typing import PerBand, PerField, Threshold
from .._weights.plan import Settings
from .._weights.subspace import Subspace, find_subspace
from ..noise._whitening import Noise, Nuisance
from .base import Step, by_band, state_of, workers_of
from .coefficients import Coefficients


class SignalSubspaceRank(Step[Subspace]):
    """Find the foreground subspace at each place and scale.

    `threshold`, `n_modes`, `deproject` and `nuisance` also take a dict, such as
    ``{"B": ()}``, for any of T, E and B. A field that it leaves out gets the default.

    Parameters
    ----------
    threshold : float, "aic", "full", or one for each band, default="aic"
        A mode is kept if its variance exceeds the noise's by this factor. The paper
        uses 1.25, and Akaike's criterion comes to 4.505. ``"full"`` keeps every mode,
        which is plain CMB subtraction and needs no noise model.
    n_modes : int or one for each band, optional
        Keep so many modes everywhere, in place of a threshold: the needlet PCA. With no
        noise model, they are the principal components in the maps' own units.
    deproject : sequence, default=("cmb",)
        What the output must not hold: names or `Emission` laws, or mixing vectors in
        the instrument's units. A list of tuples gives one set for each band.
    method : {"projected", "paper"}, default="projected"
        ``"projected"`` removes the deprojected components exactly, before counting
        modes. ``"paper"`` follows the 2011 paper to the letter.
    noise : array-like of depths, noise model or list of models, optional
        See `gilc_sklearn.noise`. The default is the instrument's depths.
    nuisance : noise model, "cmb", or a list of them, optional
        Signals that count as noise. ``"cmb"`` stands for the CMB's known spectra.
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
    eigenvalues_ : list of ndarray
        For each band, the whitened eigenvalues that meet the threshold, largest
        first, on the grid of `LocalCovarianceEstimator.covariances_`, or of its narrow
        window. A field with more deprojected components than another ends in zeros.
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
        threshold: PerField[PerBand[Threshold]] = "aic",
        n_modes: PerField[PerBand[int | None]] = None,
        deproject: PerField[Components] = ("cmb",),
        method: str = "projected",
        noise: Noise = None,
        nuisance: Nuisance = None,
        borrow: bool = False,
        prior: bool = False,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.threshold = threshold
        self.n_modes = n_modes
        self.deproject = deproject
        self.method = method
        self.noise = noise
        self.nuisance = nuisance
        self.borrow = borrow
        self.prior = prior
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Coefficients, y: SkiesLike | None = None) -> Self:
        """Find the subspace from the output of `LocalCovarianceEstimator`."""
        settings = rank_settings(self.get_params(deep=False))
        self._keep(find_subspace(self._covariance(X), settings, workers_of(self)))
        return self

    def transform(self, X: Coefficients) -> Coefficients:
        """Attach the fitted subspace to the coefficients."""
        subspace = state_of(self)
        return replace(self._coefficients(X, subspace.frame), subspace=subspace)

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
        subspace = state_of(self)
        if nside is not None:
            nside = check_integer("nside", nside, 1)
        pixels = Healpix.like(subspace.frame.pixels, nside)
        ranks = pixels.from_rings(subspace.ranks_at(*pixels.angles()))
        return pixels.shaped(
            subspace.frame.public(ranks), subspace.frame.labels.coordinates
        )

    @property
    def eigenvalues_(self) -> list[np.ndarray]:
        subspace = state_of(self)
        return by_band(
            subspace.frame, {b: m.eigenvalues for b, m in subspace.modes.items()}
        )

    @property
    def ranks_(self) -> list[np.ndarray]:
        subspace = state_of(self)
        return by_band(subspace.frame, {b: m.rank for b, m in subspace.modes.items()})


def rank_settings(parameters: dict[str, Any]) -> Settings:
    return Settings(
        **{k: v for k, v in parameters.items() if k not in ("n_jobs", "verbose")}
    )
