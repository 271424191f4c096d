"""A lazy set of skies on disk."""

import os
from typing import Any

from .._instrument.instrument import Instrument
from .._skies import LazySkies, Sky
from .read_maps import plan_sky, read_sky


def _absolute(paths: Any) -> Any:
    # Workers need not share our working folder.
    if isinstance(paths, str | os.PathLike):
        return os.path.abspath(paths)
    return [os.path.abspath(path) for path in paths]


class SkyFiles(LazySkies):
    """A lazy set of skies in FITS files, which scikit-learn can split like an array.

    It holds only paths, so it is cheap to send to other processes and machines.
    ``skies[3]`` reads one sky, and a slice or a list of indices gives a smaller set.

    Parameters
    ----------
    paths : sequence
        For each sky, the `paths` of `read_sky`.
    instrument : Instrument
    **options
        Passed to `read_sky`.
    """

    def __init__(self, paths: Any, instrument: Instrument, **options: Any) -> None:
        if isinstance(paths, str | os.PathLike) or not (paths := list(paths)):
            raise ValueError("paths must list the file or files of at least one sky.")
        self._recipes = tuple(map(_absolute, paths))
        self._options: dict[str, Any] = options | {"instrument": instrument}
        for recipe in self._recipes:
            for path in [recipe] if isinstance(recipe, str) else recipe:
                os.stat(path)
        sources, _ = plan_sky(self._recipes[0], **self._options)
        stokes = () if len(sources[0].columns) == 1 else (len(sources[0].columns),)
        self._sky_shape = (
            len(sources),
            *stokes,
            12 * max(s.nside for s in sources) ** 2,
        )

    def _load(self, recipe: Any) -> Sky:
        return read_sky(recipe, **self._options)
