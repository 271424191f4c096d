"""Tuning and validating on simulations."""

from .._files.sky_files import SkyFiles
from ._budget import ErrorBudget, error_budget
from ._scorers import SkyScorer
from ._split import EachSky
from ._threshold_cv import ThresholdCV

__all__ = [
    "EachSky",
    "ErrorBudget",
    "SkyFiles",
    "SkyScorer",
    "ThresholdCV",
    "error_budget",
]
