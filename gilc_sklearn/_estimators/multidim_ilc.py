"""The last step of the generalised ILC: the foregrounds in every channel."""

from typing import Self

from numpy.typing import ArrayLike

from .._skies import SkiesLike
from .._weights.plan import is_wiener
from .._weights.weights import foreground_weights
from .base import WeightingStep
from .coefficients import Coefficients
from .scores import check_truth, input_shape


class MultiDimILC(WeightingStep):
    """Keep the foreground subspace and minimise everything else.

    The output has the shape and units of the maps that entered the pipeline.

    Parameters
    ----------
    gain : {"unit", "wiener"}, default="unit"
        ``"unit"`` passes each kept mode whole. ``"wiener"`` shrinks it by the share
        of its variance that is signal, which trades some foreground for less noise.
    n_jobs : int, optional
        Threads, or -1 for one a core. None is one, unless ``joblib.parallel_config``
        says otherwise.
    verbose : bool, default=False
        Show progress bars.

    Attributes
    ----------
    weights_ : list of ndarray
        For each band the filter B, ``(n, n)`` on the grid of
        `SignalSubspaceRank.ranks_`.

    Examples
    --------
    >>> from gilc_sklearn import Instrument, make_gilc
    >>> from gilc_sklearn.datasets import make_sky
    >>> wmap = Instrument.preset("wmap")
    >>> sky = make_sky(wmap, nside=32, random_state=0)
    >>> pipe = make_gilc(wmap, gain="wiener").fit(sky.total)
    >>> bool(pipe.transform(sky.cmb).std() < 1e-3 * sky.cmb.std())
    True
    """

    def __init__(
        self, *, gain: str = "unit", n_jobs: int | None = None, verbose: bool = False
    ) -> None:
        self.gain = gain
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Coefficients, y: SkiesLike | None = None) -> Self:
        """Build the filter from the output of `SignalSubspaceRank`."""
        subspace = self._coefficients(X).subspace
        if subspace is None:
            raise TypeError(
                "MultiDimILC needs a subspace. Put it after SignalSubspaceRank."
            )
        if y is not None:
            check_truth(y, input_shape(X, y))
        wiener = is_wiener(self.gain, subspace.noise_spectra is not None)
        self._keep(foreground_weights(subspace, wiener))
        return self

    def score(
        self, X: Coefficients, y: SkiesLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return minus the mean squared error, in units of the noise.

        Each channel's error over the unmasked pixels is divided by that channel's
        noise variance at the output beam, and the channels are averaged.

        Parameters
        ----------
        X : the output of the step before
        y : array-like
            The true foregrounds, in the form of the maps that entered the pipeline.
        sample_weight : array-like of shape (n_skies,), optional
        """
        return self._score(X, y, sample_weight)
