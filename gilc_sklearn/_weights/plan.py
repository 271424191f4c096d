"""From the arguments to a method for each band. Every refusal of a setting is here.

Nothing here needs a covariance, so a pipeline asks before its first transform.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._algebra.subspace import AIC_THRESHOLD, Decomposition
from .._checks import (
    check_choice,
    check_flag,
    check_integer,
    check_number,
    is_number,
    per_band,
    per_field,
)
from .._covariance.covariance import Kind
from .._instrument.mixing import (
    Components,
    check_constraints,
    components_per_band,
    residual_of,
)
from .._needlets.frame import Frame
from .._needlets.white_noise import depth_spectra
from .._typing import PerBand, PerField, Threshold
from ..noise._whitening import Noise, Nuisance, noise_models
from .methods import offered
from .methods._full import Full
from .methods._two_windows import TwoWindows


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of `SignalSubspaceRank` or `ConstrainedILC`."""

    threshold: PerField[PerBand[Threshold]]
    deproject: PerField[Components]
    noise: Noise
    borrow: bool
    prior: bool
    method: str = "projected"
    nuisance: Nuisance = None
    n_modes: PerField[PerBand[int | None]] = None
    preserved: np.ndarray | None = None  # comes before the deprojected vectors
    foreground_weight: PerBand[float] = 1


@dataclass(frozen=True, eq=False)
class Plan:
    settings: Settings
    thresholds: np.ndarray  # (field, band), with 0 to keep every mode
    counts: np.ndarray  # (field, band): fixed numbers of modes, or −1
    mixing: list[dict[int, np.ndarray]]  # for each field and band, as columns
    residuals: list[dict[int, np.ndarray]]  # the share of each to leave in
    method: type[Decomposition]
    needs_noise: bool
    has_noise: bool
    foreground_weights: np.ndarray  # (band,)

    @property
    def is_plain(self) -> bool:
        """Whether it is the ILC of one component, with every mode kept."""
        settings = self.settings
        return settings.preserved is not None and not (
            settings.borrow or settings.prior or self.thresholds.any()
        )

    def method_for(self, keeps_all: bool) -> type[Decomposition]:
        return Full if keeps_all and self.method is not TwoWindows else self.method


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


def is_wiener(gain: str, has_noise: bool) -> bool:
    wiener = check_choice("gain", gain, ("unit", "wiener")) == "wiener"
    if wiener and not has_noise:
        raise ValueError(
            "gain='wiener' needs a noise model. Give the Instrument depths, or "
            "SignalSubspaceRank a noise=."
        )
    return wiener


def _table(name: str, value: object, frame: Frame, default: object) -> list[list]:
    by_field = per_field(name, value, frame.fields, default)
    return [per_band(name, given, len(frame.bands)) for given in by_field]


def _constraints(
    frame: Frame, settings: Settings
) -> tuple[list[dict[int, np.ndarray]], list[dict[int, np.ndarray]]]:
    first = [] if settings.preserved is None else [settings.preserved]
    mixing, residuals, bands = [], [], frame.bands.active
    for given in per_field(
        "deproject", settings.deproject, frame.fields, () if first else "cmb"
    ):
        others = components_per_band("deproject", given, len(frame.bands))
        mixing.append({b: frame.mixing(first + others[b], b) for b in bands})
        residuals.append({b: np.array([*map(residual_of, others[b])]) for b in bands})
        for band, vectors in mixing[-1].items():
            check_constraints(vectors, frame.bands.describe(band))
            if first:  # with w·a = 1, w·b = ε says that w·(b − εa) = 0
                vectors[:, 1:] -= vectors[:, :1] * residuals[-1][band]
    return mixing, residuals


def _check_shared(name: str, by_field: np.ndarray | Sequence[ArrayLike]) -> None:
    if not np.array_equal(by_field[-2], by_field[-1]):
        raise ValueError(f"E and B share their weights, so give them the same {name}.")


def _foreground_weights(given: PerBand[float], frame: Frame, kind: Kind) -> np.ndarray:
    listed = per_band("foreground_weight", given, len(frame.bands))
    weights = np.array([check_number("foreground_weight", w) for w in listed])
    if weights.min() < 1:
        raise ValueError(
            f"foreground_weight must be 1 or more, not {given}. At 1 the foregrounds "
            "count as the noise does."
        )
    if kind.noiseless and weights.max() > 1:
        raise ValueError(
            "splits already leave the noise out of the covariance, so leave out "
            "foreground_weight or splits."
        )
    return weights


def plan_weights(frame: Frame, kind: Kind, settings: Settings) -> Plan:
    methods, one_map = offered(), settings.preserved is not None
    method = methods[check_choice("method", settings.method, methods)]
    helped = check_flag("borrow", settings.borrow) | check_flag("prior", settings.prior)
    mixing, residuals = _constraints(frame, settings)
    given = _table("n_modes", settings.n_modes, frame, None)
    counts = np.array(
        [
            [-1 if n is None else check_integer("n_modes", n, 0) for n in row]
            for row in given
        ]
    )
    given = _table("threshold", settings.threshold, frame, "full" if one_map else "aic")
    thresholds = np.array([[threshold_value(t) or 0 for t in row] for row in given])
    thresholds[counts >= 0] = 0
    if not method.extensible and (kind.two_windows or helped or counts.max() >= 0):
        raise ValueError(
            f"method={settings.method!r} has one window and a threshold. Use "
            "method='projected', or leave out adaptive, narrow_modes, borrow, prior "
            "and n_modes."
        )
    if kind.noiseless and helped:
        raise ValueError("borrow and prior allow for the noise, so leave out splits.")
    for band in frame.bands.active:
        for wanted, each in zip(counts[:, band], mixing, strict=True):
            if wanted > (free := each[band].shape[0] - each[band].shape[1]):
                raise ValueError(
                    f"n_modes is {wanted}, but the channels and constraints of "
                    f"{frame.bands.describe(band)} leave only {free}. Lower it, or "
                    "give one for each band."
                )
        if kind.shared:
            _check_shared("deproject", [each[band] for each in mixing])
    if kind.shared:
        _check_shared("threshold and n_modes", np.hstack([thresholds, counts]))
    weights = _foreground_weights(settings.foreground_weight, frame, kind)
    needs_noise = helped or bool(thresholds.any() or weights.max() > 1)
    has_noise = (
        bool(noise_models("noise", settings.noise)) or depth_spectra(frame) is not None
    )
    if needs_noise and not has_noise:
        raise ValueError(
            "A threshold needs a noise model. Give the Instrument depths, pass noise=, "
            "or use threshold='full' without borrow, prior or foreground_weight."
        )
    if kind.two_windows or helped or one_map:
        method = TwoWindows
    return Plan(
        settings,
        thresholds,
        counts,
        mixing,
        residuals,
        method,
        needs_noise,
        has_noise,
        weights,
    )
