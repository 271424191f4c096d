"""The arguments that fix the modes, checked and spread over fields and bands."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._algebra.subspace import (
    AIC_THRESHOLD,
)
from .._checks import (
    check_integer,
    is_number,
    per_band,
    per_field,
    warn,
)
from .._covariance.covariance import Covariance
from .._instrument.mixing import (
    Component,
    Components,
    check_constraints,
    components_per_band,
    residual_of,
)
from .._needlets.frame import Frame
from .._typing import PerBand, PerField, Threshold
from ..noise._whitening import Noise, Nuisance


@dataclass(frozen=True, eq=False)
class ModeSettings:
    """The arguments that fix the modes, but for the threshold."""

    deproject: PerField[Components]
    method: str
    noise: Noise
    nuisance: Nuisance
    borrow: bool
    prior: bool
    preserved: np.ndarray | None = None  # comes before the deprojected vectors
    n_modes: PerField[PerBand[int | None]] = None  # in place of the threshold


def threshold_value(threshold: object) -> float | None:
    """Return the eigenvalue above which a mode is kept, or None to keep them all."""
    if isinstance(threshold, str) and threshold in ("aic", "full"):
        return AIC_THRESHOLD if threshold == "aic" else None
    if not (is_number(threshold) and threshold > 1):
        raise ValueError(
            f"threshold must be a number above 1, 'aic' or 'full', not {threshold!r}. "
            "Pure noise has eigenvalues of 1."
        )
    return float(threshold)


def threshold_values(
    threshold: PerField[PerBand[Threshold]], frame: Frame, default: Threshold
) -> np.ndarray:
    """Return the thresholds as (field, band), with 0 to keep every mode."""
    return np.array(
        [
            [
                threshold_value(t) or 0
                for t in per_band("threshold", given, len(frame.bands))
            ]
            for given in per_field("threshold", threshold, frame.fields, default)
        ]
    )


def deprojected(frame: Frame, settings: ModeSettings) -> list[list[list[Component]]]:
    default = ("cmb",) if settings.preserved is None else ()
    return [
        components_per_band("deproject", given, len(frame.bands))
        for given in per_field("deproject", settings.deproject, frame.fields, default)
    ]


def constraints(
    frame: Frame, settings: ModeSettings, covariance: Covariance | None = None
) -> list[dict[int, np.ndarray]]:
    """Return the mixing vectors as columns, for each field and band.

    Without the covariance, only their number is checked.
    """
    found, first = [], [] if settings.preserved is None else [settings.preserved]
    for others in deprojected(frame, settings):
        found.append(
            {b: frame.mixing(first + others[b], b) for b in frame.bands.active}
        )
        for band, vectors in found[-1].items():
            scales = None if covariance is None else covariance.scales(band)
            check_constraints(vectors, scales, frame.bands.describe(band))
            if first:  # with w·a = 1, w·b = ε says that w·(b − εa) = 0
                vectors[:, 1:] -= vectors[:, :1] * list(map(residual_of, others[band]))
    if covariance is not None and covariance.shared:
        for band in frame.bands.active:
            check_shared("deproject", [each[band] for each in found])
    return found


def check_shared(name: str, by_field: Sequence[ArrayLike]) -> None:
    if not np.array_equal(by_field[-2], by_field[-1]):
        raise ValueError(f"E and B share their weights, so give them the same {name}.")


def mode_counts(
    frame: Frame, settings: ModeSettings, mixing: list[dict[int, np.ndarray]]
) -> np.ndarray:
    """Return the fixed numbers of modes as (field, band), or −1 for a threshold."""
    counts = np.array(
        [
            [
                -1 if count is None else check_integer("n_modes", count, 0)
                for count in per_band("n_modes", given, len(frame.bands))
            ]
            for given in per_field("n_modes", settings.n_modes, frame.fields, None)
        ]
    )
    if counts.max() >= 0 and settings.method == "paper":
        raise ValueError("n_modes needs method='projected'.")
    for wanted, each in zip(counts, mixing, strict=True):
        for band, vectors in each.items():
            if wanted[band] > (free := vectors.shape[0] - vectors.shape[1]):
                raise ValueError(
                    f"n_modes is {wanted[band]}, but the channels and constraints of "
                    f"{frame.bands.describe(band)} leave only {free}. Lower it, or "
                    "give one for each band."
                )
    return counts


def channels_needed(
    frame: Frame, mixing: list[dict[int, np.ndarray]], spare: int
) -> int:
    needed = spare + max(v.shape[1] for each in mixing for v in each.values())
    if frame.mask.footprints:
        enough, any_seen = (frame.mask.shown(1, count)[0] for count in (needed, 1))
        if (
            enough is not None
            and any_seen is not None
            and (lost := frame.pixels.mean(any_seen & ~enough)) > 1e-4
        ):
            warn(
                f"{lost:.1%} of the sky was seen by some channels, but by fewer than "
                f"the {needed} that the constraints need. The output is NaN there."
            )
    return needed
