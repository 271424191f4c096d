"""What the steps of a pipeline hand to each other."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from .._covariance.covariance import Covariance
from .._limits import check_memory
from .._needlets.analysis import alms_of, check_pixels, each_alms
from .._needlets.frame import Frame
from .._needlets.splitting import SplitSky
from .._needlets.synthesis import write_maps
from .._parallel import Workers
from .._skies import Skies, SkiesLike
from .._sphere.tiling import Tiling
from .._weights.subspace import Subspace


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
        alms = alms_of(frame, skies, 0, workers, whole, checked=True)
        return cls(frame, alms, skies.single, skies.dtype)

    @classmethod
    def checked(cls, frame: Frame, X: SkiesLike, workers: Workers) -> Self:
        """Take skies other than those that the frame was fitted on."""
        skies = frame.view(X)
        for channels in skies.at_hand():
            check_pixels(frame, channels, "X")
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

    def to_maps(
        self,
        process: Callable[[SplitSky], np.ndarray],
        one_map: bool,
        workers: Workers,
        needed: int = 1,
    ) -> np.ndarray:
        """Turn each sky into output a_ℓm, and return those as maps."""
        frame = self.frame
        n_outputs = 1 if one_map else frame.n_channels
        shape = (self.n_skies, n_outputs, len(frame.fields), frame.pixels.n_given)
        check_memory(
            np.prod(shape, dtype=float) * self.dtype.itemsize,
            f"The output for {self.n_skies} skies",
            "Transform fewer skies at a time.",
        )
        # The pages are first touched after the grids have been freed.
        maps, shown = np.empty(shape, self.dtype), frame.mask.shown(n_outputs, needed)
        for out, sky in zip(maps, self.each(workers), strict=True):
            write_maps(frame, process(sky), out, shown, workers)
        unwanted = (self.single, one_map, frame.fields == "T")
        index = tuple(0 if drop else slice(None) for drop in unwanted)
        return frame.as_output(maps, None if one_map else frame.units)[index]

    def __repr__(self) -> str:
        held = [n for n in ("covariance", "subspace") if getattr(self, n) is not None]
        parts = [f"{self.n_skies} skies", repr(self.frame), *held]
        return f"<needlet coefficients: {', '.join(parts)}>"
