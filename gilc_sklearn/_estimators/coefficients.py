"""What the steps of a pipeline hand to each other."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from .._covariance.covariance import Covariance
from .._limits import check_memory
from .._needlets.analysis import alms_of, analysis_of, check_pixels, each_alms
from .._needlets.frame import Frame
from .._needlets.splitting import SplitSky
from .._needlets.synthesis import write_maps
from .._parallel import Progress, Workers
from .._skies import Skies, SkiesLike
from .._sphere.tiling import Tiling
from .._weights.subspace import Subspace

Process = Callable[[SplitSky, Workers], np.ndarray]  # from one sky to output a_ℓm
_LARGEST_ON_ONE_THREAD = 512  # an lmax


@dataclass(frozen=True, eq=False, repr=False)
class Coefficients:
    """The needlet coefficients of one or more skies, and what was fitted so far.

    One sky is held as a_ℓm. Several stay as they came and are analysed one at a time,
    so memory does not grow with their number. A `SplitSky` is one sky whose grids are
    on their way from `LocalCovarianceEstimator.fit_transform` to the last step.
    """

    frame: Frame
    source: np.ndarray | SplitSky | Skies
    single: bool  # the input had no axis of skies
    dtype: np.dtype
    covariance: Covariance | None = None
    subspace: Subspace | None = None

    @classmethod
    def of(
        cls,
        frame: Frame,
        skies: Skies,
        workers: Workers,
        whole: list[np.ndarray] | None = None,
    ) -> Self:
        if len(skies) > 1:
            return cls(frame, skies, skies.single, skies.dtype)
        alms = analysis_of(frame, skies, 0, whole, checked=True)(workers)
        return cls(frame, alms, skies.single, skies.dtype)

    @classmethod
    def checked(cls, frame: Frame, X: SkiesLike, workers: Workers) -> Self:
        """Take skies other than those that the frame was fitted on."""
        skies = frame.view(X)
        for index, channels in enumerate(skies.at_hand()):
            check_pixels(frame, channels, skies.name_of(index))
        return cls.of(frame, skies, workers)

    @property
    def n_skies(self) -> int:
        return len(self.source) if isinstance(self.source, Skies) else 1

    def each(self, workers: Workers) -> Iterator[SplitSky]:
        if isinstance(self.source, SplitSky):
            return iter([self.source])
        split = partial(SplitSky, self.frame.splitter(), dtype=self.dtype)
        if isinstance(self.source, Skies):
            return map(split, each_alms(self.frame, self.source, workers))
        return map(split, [self.source])

    def keeping_grids(self) -> Self:
        """Return a copy whose sky, if there is only one, can hold on to its grids."""
        if isinstance(self.source, Skies):
            return self
        alms = self.held()
        return replace(self, source=SplitSky(self.frame.splitter(), alms, self.dtype))

    def holds_grids(self, tilings: dict[int, Tiling]) -> bool:
        """Say whether there is one sky, with room for all its grids at once."""
        sky = self.source
        return isinstance(sky, SplitSky) and len(sky.batches(tilings)) == 1

    def held(self, sky: int = 0) -> np.ndarray:
        """Return a sky's a_ℓm as they are worked on: (field, channel, coefficient)."""
        if isinstance(self.source, Skies):
            return alms_of(self.frame, self.source, sky, Workers())
        return list(self.each(Workers()))[sky].alms

    def alms(self, sky: int = 0) -> np.ndarray:
        """Return a sky's a_ℓm as (channel, field, coefficient), at its own beams."""
        return self.frame.with_every_order(self.held(sky)).swapaxes(0, 1)

    def _groups(
        self, workers: Workers
    ) -> Iterator[list[Callable[[Workers], SplitSky]]]:
        """Yield what makes each sky, in groups that are worked on side by side.

        Small skies keep threads busier one to a thread than when each is shared out.
        """
        source, frame = self.source, self.frame
        if not isinstance(source, Skies) or frame.lmax > _LARGEST_ON_ONE_THREAD:
            for sky in self.each(workers):
                yield [lambda _, sky=sky: sky]  # type: ignore[misc]
            return
        splitter = frame.splitter()

        def split(alms: Callable[[Workers], np.ndarray], own: Workers) -> SplitSky:
            return SplitSky(splitter, alms(own), self.dtype)

        for start in range(0, len(source), workers.threads):
            indices = range(len(source))[start : start + workers.threads]
            yield [partial(split, analysis_of(frame, source, i)) for i in indices]

    def each_output(
        self,
        process: Process,
        one_map: bool,
        workers: Workers,
        needed: int = 1,
        out: np.ndarray | None = None,
    ) -> Iterator[np.ndarray]:
        """Yield each sky's maps as (output, Stokes, pixel), within `out` if given."""
        frame, n_outputs = self.frame, 1 if one_map else self.frame.n_channels
        shape = n_outputs, len(frame.fields), frame.pixels.n_given
        shown, done = frame.mask.shown(n_outputs, needed), 0

        def finish(
            task: tuple[int, Callable[[Workers], SplitSky]], own: Workers
        ) -> np.ndarray:
            # The pages are first touched after the grids have been freed.
            maps = np.empty(shape, self.dtype) if out is None else out[task[0]]
            write_maps(frame, process(task[1](own), own), maps, shown, own)
            return maps

        several = workers.verbose and self.n_skies > 1
        each = Workers(workers.threads, workers.verbose and not several)
        with closing(Progress("Skies", self.n_skies, several)) as progress:
            for group in self._groups(each):
                own = each if len(group) == 1 else Workers(1)
                tasks = list(enumerate(group, done))
                for maps in Workers(len(group)).map(
                    partial(finish, own=own), tasks, ""
                ):
                    yield maps
                    progress.advance()
                done += len(group)
                del group, tasks  # before the next sky is made

    def as_output(self, maps: np.ndarray, one_map: bool, single: bool) -> np.ndarray:
        """Take (sky, output, Stokes, pixel) to the form that users get."""
        unwanted = (single, one_map, self.frame.fields == "T")
        index = tuple(0 if drop else slice(None) for drop in unwanted)
        return self.frame.as_output(maps, None if one_map else self.frame.units)[index]

    def to_maps(
        self, process: Process, one_map: bool, workers: Workers, needed: int = 1
    ) -> np.ndarray:
        """Turn each sky into output a_ℓm, and return those as maps."""
        frame = self.frame
        n_outputs = 1 if one_map else frame.n_channels
        shape = (self.n_skies, n_outputs, len(frame.fields), frame.pixels.n_given)
        check_memory(
            np.prod(shape, dtype=float) * self.dtype.itemsize,
            f"The output for {self.n_skies} skies",
            "Take them one at a time from transform_each.",
        )
        maps = np.empty(shape, self.dtype)
        deque(self.each_output(process, one_map, workers, needed, maps), maxlen=0)
        return self.as_output(maps, one_map, self.single)

    def __repr__(self) -> str:
        held = [n for n in ("covariance", "subspace") if getattr(self, n) is not None]
        parts = [f"{self.n_skies} skies", repr(self.frame), *held]
        return f"<needlet coefficients: {', '.join(parts)}>"
