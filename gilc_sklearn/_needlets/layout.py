"""How a sky's maps are laid out, and how they are to be analysed."""

from dataclasses import dataclass

from .._pixels import Pixelisation, describe, finest
from .._skies import SPLIT_HINT, Skies, SkiesLike


@dataclass(frozen=True)
class Layout:
    pixels: tuple[Pixelisation, ...]  # of each channel
    fields: str
    nest: bool
    n_iter: int
    remove_dipole: bool

    @property
    def output(self) -> Pixelisation:
        return finest(self.pixels)

    def view(self, X: SkiesLike, name: str = "X", fields: str | None = None) -> Skies:
        """Return skies that are checked to have this layout."""
        skies = Skies(X, fields or self.fields, name, self.nest)
        if len(skies.pixels) != len(self.pixels):
            raise ValueError(
                f"{name} has {len(skies.pixels)} channels, but the needlets were "
                f"fitted on {len(self.pixels)}. {SPLIT_HINT}"
            )
        if skies.pixels != self.pixels:
            raise ValueError(
                f"{name} has {describe(skies.pixels)}, but the needlets were fitted "
                f"on {describe(self.pixels)}. Use such maps, or fit again."
            )
        return skies
