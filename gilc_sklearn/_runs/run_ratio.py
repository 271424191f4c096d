"""The `[tensor_ratio]` table of a run file: from the run's maps to r."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.pipeline import Pipeline

from .._checks import check_integer
from .._estimators.makers import make_b_mode_ilc
from .._estimators.needlet_transform import planned
from .._estimators.pipeline import check_ahead, steps_of
from .._files.read_masks import read_mask
from .._skies import Sky
from ..results import TensorRatio, tensor_ratio
from ..results._tensor_ratio import check_options, region_for

_OWN_BANDS = ("ell_peaks", "first_peak", "windows")
_OPTIONS = {
    "lensing": "lensing",
    "ell_range": "ell_range",
    "draws": "n_draws",
    "pixel_window": "pixel_window",
}


@dataclass(frozen=True, eq=False)
class RatioJob:
    pipeline: Pipeline
    mask: np.ndarray | None
    options: dict[str, Any]

    @classmethod
    def beside(cls, main: Pipeline, sky: Sky, table: dict[str, Any]) -> Self:
        """Check the table, and make a B-mode ILC with the run's geometry and noise."""
        given = main["needlets"].get_params(deep=False)
        if given["fields"] == "T":
            raise ValueError(
                '[tensor_ratio] needs Q and U: set fields = "EB" in [needlets].'
            )
        settings = {name: v for name, v in given.items() if name not in _OWN_BANDS}
        settings |= {
            k: table[k] for k in ("foreground_weight", "ell_peaks") if k in table
        }
        pipeline = make_b_mode_ilc(noise=main["rank"].noise, **settings)
        mask = read_mask(table["mask"]) if "mask" in table else None
        frame = planned(pipeline[0], sky).frame
        kept = region_for(frame, 1, mask)
        if mask is not None and table.get("fit_in_mask", True):
            if frame.mask.footprints and given["mask"] is not None:
                raise ValueError(
                    "The channels have masks of their own. Move the mask of "
                    "[tensor_ratio] to [mask], or set fit_in_mask = false."
                )
            region = frame.as_output(frame.pixels.from_rings(1.0 * kept))
            pipeline.set_params(needlets__mask=region)
        check_ahead(steps_of(pipeline), planned(pipeline[0], sky))
        options = {_OPTIONS[key]: table[key] for key in table.keys() & _OPTIONS.keys()}
        check_integer("draws in [tensor_ratio]", table.get("draws", 2), 2)
        check_options(**options)
        return cls(pipeline, mask, options)

    def run(self, sky: Sky) -> tuple[np.ndarray, TensorRatio]:
        maps = self.pipeline.fit_transform(sky)
        return maps, tensor_ratio(self.pipeline, sky, self.mask, 0, **self.options)


def summary(result: TensorRatio) -> str:
    return (
        f"r = {result.r:.2g} ± {result.sigma:.2g}, and r < {result.upper_limit():.2g} "
        "at 95%"
    )


def write_ratio(path: Path, result: TensorRatio) -> None:
    fields = vars(result) | {"upper_limit_95": result.upper_limit()}
    path.write_text(json.dumps(fields, default=np.ndarray.tolist), "utf-8")
