"""Tuning and validating on simulations."""

from .._files.sky_files import SkyFiles
from ._budget import ErrorBudget, error_budget
from ._resampling import ResampledSkies
from ._scorers import SkyScorer
from ._split import EachSky
from ._threshold_cv import ThresholdCV
from ._uncertainty import ErrorMaps, error_maps, uncertainty

__all__ = [
    "EachSky",
    "ErrorBudget",
    "ErrorMaps",
    "ResampledSkies",
    "SkyFiles",
    "SkyScorer",
    "ThresholdCV",
    "error_budget",
    "error_maps",
    "uncertainty",
]
