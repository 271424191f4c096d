"""How a sky's maps are laid out, and how they are to be analysed."""

from dataclasses import dataclass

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

    def refill_lmax(self, pixels: Pixelisation, lmax: int) -> int:
        """Return how far Q and U are refilled: that diverges if rings are too few."""
        most = len(pixels.rings()["theta"]) - 2
        return lmax if self.old_inpainting else min(lmax, most)
