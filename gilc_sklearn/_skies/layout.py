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
