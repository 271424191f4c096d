"""The forms that skies arrive in, what they say of themselves, and one view of all."""

from .labels import Label, Labels
from .sky import LazySkies, SkiesLike, Sky, SkyLike
from .view import SPLIT_HINT, STOKES, Skies, shape_of

__all__ = [
    "SPLIT_HINT",
    "STOKES",
    "Label",
    "Labels",
    "LazySkies",
    "Skies",
    "SkiesLike",
    "Sky",
    "SkyLike",
    "shape_of",
]
