"""The splitter that mimics use on real data."""

from collections.abc import Iterator

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from .._skies import SkiesLike, shape_of


def count_skies(X: SkiesLike | None, y: SkiesLike | None = None) -> int:
    """Return how many skies X holds, refusing a single one and a `y` unlike it."""
    if X is None:
        raise ValueError("The number of folds is the number of skies, so pass X.")
    shape = shape_of(X)
    if len(shape) < 3:
        raise ValueError(
            f"X has the shape {shape}, which is a single sky: a search would split it "
            "along its channels. Pass several skies, as (n_skies, n_channels, n_pix), "
            "or sky[None] and y[None]."
        )
    if y is not None and shape_of(y) not in (shape, (shape[0], *shape[2:])):
        raise ValueError(
            f"y has the shape {shape_of(y)}, but must be the true signal in the form "
            f"of X, {shape}."
        )
    return shape[0]


class EachSky(BaseCrossValidator):
    """A splitter whose fold i fits on sky i and scores on sky i.

    On real data the weights come from the very sky that they clean, and pick up its
    chance correlations. Only this split measures that error. Nothing leaks, because
    fitting never reads the values of `y`.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from gilc_sklearn import EachSky, Instrument, make_gilc
    >>> from gilc_sklearn.datasets import SimulatedSkies
    >>> wmap = Instrument.preset("wmap")
    >>> X = SimulatedSkies(wmap, nside=16, seeds=range(3))
    >>> y = X.component("foregrounds")
    >>> cross_val_score(make_gilc(wmap), X, y, cv=EachSky()).shape
    (3,)
    """

    def split(
        self, X: SkiesLike, y: SkiesLike | None = None, groups: object = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the indices to fit on and to score on, which are the same sky."""
        return ((np.array([i]), np.array([i])) for i in range(count_skies(X, y)))

    def get_n_splits(
        self,
        X: SkiesLike | None = None,
        y: SkiesLike | None = None,
        groups: object = None,
    ) -> int:
        """Return the number of skies in X."""
        return count_skies(X, y)
