"""A lazy set of skies on disk."""

import os
from collections.abc import Sequence
from typing import Any, cast

from .._instrument.instrument import Instrument
from .._skies import LazySkies, Sky
from .._typing import StrPath
from .fits_scan import stamp_of
from .read_maps import Paths, plan_sky, read_sky


def _absolute(paths: Paths) -> Paths:
    # Workers need not share our working folder.
    if isinstance(paths, str | os.PathLike):
        return os.path.abspath(paths)
    return [cast(StrPath, _absolute(path)) for path in paths]


def _files(paths: Paths) -> Sequence[StrPath]:
    if isinstance(paths, str | os.PathLike):
        return [paths]
    return [path for entry in paths for path in _files(entry)]


class SkyFiles(LazySkies[Paths]):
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

    def __init__(
        self, paths: Sequence[Paths], instrument: Instrument, **options: object
    ) -> None:
        if isinstance(paths, str | os.PathLike) or not (paths := list(paths)):
            raise ValueError("paths must list the file or files of at least one sky.")
        self._recipes = tuple(map(_absolute, paths))
        self._options: dict[str, Any] = {"instrument": instrument}
        self._options.update(options)
        for recipe in self._recipes:
            for path in _files(recipe):
                os.stat(path)
        sources, _ = plan_sky(self._recipes[0], **self._options)
        stokes = () if len(sources[0].columns) == 1 else (len(sources[0].columns),)
        self._sky_shape = (
            len(sources),
            *stokes,
            max(source.pixels.n_given for source in sources),
        )

    def __getstate__(self) -> dict[str, object]:
        # A cache hashes this, and so must see that a file was written anew.
        paths = [path for recipe in self._recipes for path in _files(recipe)]
        return vars(self) | {
            "_stamps": [stamp_of(p) for p in paths if os.path.exists(p)]
        }

    def _load(self, recipe: Paths) -> Sky:
        return read_sky(recipe, **self._options)

    def _arguments(self) -> dict[str, object]:
        return {
            "paths": self._recipes,
            "sky_shape": self._sky_shape,
            "options": self._options,
        }


def unchecked_sky_files(
    paths: tuple[Paths, ...], sky_shape: tuple[int, ...], options: dict[str, object]
) -> SkyFiles:
    """Build a saved set again, without looking for its files."""
    skies = SkyFiles.__new__(SkyFiles)
    vars(skies).update(_recipes=paths, _sky_shape=sky_shape, _options=options)
    return skies
