"""How a sky's maps are laid out, and how they are to be analysed."""

from dataclasses import dataclass

import numpy as np

from .._pixels import Pixelisation


@dataclass(frozen=True)
class Layout:
    pixels: tuple[Pixelisation, ...]  # of each channel
    output: Pixelisation
    fields: str
    nest: bool
    n_iter: int
    remove_dipole: bool
    # The CMB's dipole is so bright that it must bypass the fill and the analysis.
    cmb_dipole: bool = False
    # A pipeline saved by 0.2 or earlier keeps the inpainting of its release.
    old_inpainting: bool = False
    # On a wedge, the pixels that the channels came in, if any differ from the output's.
    sources: tuple[Pixelisation, ...] = ()

    @property
    def given(self) -> tuple[Pixelisation, ...]:
        return self.sources or self.pixels

    def refill_lmax(self, pixels: Pixelisation, lmax: int) -> int:
        """Return how far Q and U are refilled: that diverges if rings are too few."""
        most = round(len(pixels.rings()["theta"]) * np.pi / pixels.sector.height) - 2
        return lmax if self.old_inpainting else min(lmax, most)
