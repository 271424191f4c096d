"""A lazy set of simulated skies, and its memory of the latest few."""

import math
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
from numpy.typing import DTypeLike

from .._checks import check_integer
from .._instrument.instrument import Instrument
from .._limits import available_memory
from .._pixels import Healpix
from .._pixels.labelled import MapLabel, labelled
from .._skies import LazySkies
from .._skies.shelf import Shelf
from .._typing import RandomState
from ..noise._whitening import Noise, noise_models
from ._sky import GROUPS, expand, make_sky, seed_from

_MOST_SKIES, _MOST_BYTES = 8, 2**30


@dataclass(frozen=True, eq=False)
class _Remembered:
    seed: int
    digest: str  # of the options
    maps: dict[str, Shelf]  # for each group of components
    alms: dict[str, Shelf]


# A search asks for each sky once for every candidate, through a new copy of the set.
_recent: list[_Remembered] = []
_recent_lock = threading.Lock()


def _remembered(seed: int, options: dict[str, Any], n_bytes: int) -> _Remembered | None:
    # The temporary folder may live in memory.
    room = min(int(min(_MOST_BYTES, available_memory() / 8) // n_bytes), _MOST_SKIES)
    digest = joblib.hash(options)
    with _recent_lock:
        _recent[:] = [entry for entry in _recent if entry.digest == digest]
        for entry in _recent:
            if entry.seed == seed:
                return entry
        if room < 1:
            return None
        shelves = ({group: Shelf() for group in GROUPS} for _ in range(2))
        # The newest makes way, for a search that cycles through more skies than fit.
        _recent[room - 1 :] = [_Remembered(seed, digest, *shelves)]
        return _recent[-1]


class SimulatedSkies(LazySkies[int]):
    """A lazy set of simulated skies, which scikit-learn can split like an array.

    It holds only seeds, so it is cheap to send to other processes and machines.
    ``skies[3]`` makes one sky, and a slice or a list of indices gives a smaller set.
    Each process remembers up to eight skies, in at most 1 GB of temporary files, so
    that a search simulates and analyses each only once.

    Parameters
    ----------
    instrument : Instrument
    nside : int
    seeds : sequence of int
        The `random_state` of each sky.
    components : str or sequence of str, default="total"
        Which to sum: see `SimulatedSky.component`.
    lmax, fields, galaxy_state, dtype, noise
        As in `make_sky`.

    Examples
    --------
    >>> from gilc_sklearn import Instrument
    >>> from gilc_sklearn.datasets import SimulatedSkies
    >>> X = SimulatedSkies(Instrument.preset("wmap"), nside=16, seeds=range(100))
    >>> y = X.component("foregrounds")
    >>> y[:10]
    SimulatedSkies(shape=(10, 5, 3072))
    """

    def __init__(
        self,
        instrument: Instrument,
        nside: int,
        seeds: Iterable[int],
        *,
        components: str | Sequence[str] = "total",
        lmax: int | None = None,
        fields: str = "T",
        galaxy_state: RandomState = None,
        dtype: DTypeLike = np.float64,
        noise: Noise = None,
    ) -> None:
        if not np.iterable(seeds):
            raise ValueError(
                f"seeds must list one integer for each sky: range({seeds})."
            )
        galaxy = (
            None if galaxy_state is None else seed_from("galaxy_state", galaxy_state)
        )
        self._options: dict[str, Any] = {
            "instrument": instrument,
            "nside": nside,
            "lmax": lmax,
            "fields": fields,
            "galaxy_state": galaxy,
            "dtype": np.dtype(dtype).name,
        }
        if noise is not None:
            self._options["noise"] = noise_models("noise", noise)
        make_sky(**self._options, random_state=0)  # checks the options
        self._recipes = tuple(check_integer("Each seed", seed, 0) for seed in seeds)
        self._components = expand(components)
        stokes = () if fields == "T" else (len(fields),)
        self._sky_shape = (len(instrument), *stokes, Healpix(int(nside)).n_pix)

    def component(self, *names: str) -> "SimulatedSkies":
        """Return the same skies with only the named components."""
        return SimulatedSkies(**self._options, seeds=self._recipes, components=names)

    def _arguments(self) -> dict[str, object]:
        return self._options | {"seeds": self._recipes, "components": self._components}

    @property
    def _group(self) -> str | None:
        return next((n for n, g in GROUPS.items() if self._components == list(g)), None)

    def _entry(self, recipe: int) -> _Remembered | None:
        # X and y, and their a_ℓm
        size = 2 * (np.dtype(self._options["dtype"]).itemsize + 3)
        return _remembered(recipe, self._options, size * math.prod(self._sky_shape))

    def _load(self, recipe: int) -> np.ndarray:
        return labelled(self._maps(recipe), MapLabel(nest=False))

    def _maps(self, recipe: int) -> np.ndarray:
        sky = make_sky(**self._options, random_state=recipe)
        if self._group is None:
            return sky.component(*self._components)
        entry = self._entry(recipe)
        if entry and (maps := entry.maps[self._group].get()) is not None:
            return maps
        if entry:
            for group in {self._group, "foregrounds"}:  # the total holds them anyway
                entry.maps[group].put(getattr(sky, group))
        return getattr(sky, self._group)

    def _shelf(self, recipe: int) -> Shelf | None:
        if self._group is None or (entry := self._entry(recipe)) is None:
            return None
        return entry.alms[self._group]
