"""Finding the foreground modes at every node of every band."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._algebra.filters import cancelling_filter
from .._algebra.subspace import (
    AIC_THRESHOLD,
    Decomposition,
    Full,
    Modes,
    Paper,
    Projected,
    TwoWindows,
    joined,
)
from .._checks import check_choice, check_flag, is_number, per_band, per_field, warn
from .._instrument.mixing import (
    Components,
    check_constraints,
    components_per_band,
)
from .._needlets.frame import Frame
from .._parallel import Workers
from .._sphere.tiling import Tiling
from .._typing import PerBand, PerField, Threshold
from ..noise._expected import Request
from ..noise._whitening import Noise, Nuisance, whitening
from .covariance import Covariance
from .self_check import check_run
from .wide_weights import Helps, wide_weights

_METHODS = {"projected": Projected, "paper": Paper}


@dataclass(frozen=True, eq=False, repr=False)
class Subspace:
    frame: Frame
    tilings: dict[int, Tiling]
    modes: dict[int, Modes]
    noise_spectra: np.ndarray | None  # (field, channel, ℓ), if there is a noise model
    bypasses: Mapping[int, np.ndarray | None]  # for bands with unseen channels
    needed: int  # channels that must have seen a pixel

    def ranks_at(self, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        """Return the number of modes as (field, band, place), with NaN where masked."""
        frame, observed = self.frame, self.frame.mask.observed()
        ranks = np.zeros((len(frame.fields), len(frame.bands), theta.size), np.float32)
        for band, modes in self.modes.items():
            rows, columns = self.tilings[band].nearest_nodes(theta, phi)
            ranks[:, band] = modes.rank[:, rows, columns]
        if observed is not None:
            ranks[..., ~observed[frame.pixels.pixels_at(theta, phi)]] = np.nan
        return ranks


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


def constraints(
    covariance: Covariance, settings: ModeSettings
) -> list[dict[int, np.ndarray]]:
    """Return the mixing vectors as columns, for each field and band."""
    frame, found = covariance.frame, []
    first = [] if settings.preserved is None else [settings.preserved]
    default = () if first else ("cmb",)
    for given in per_field("deproject", settings.deproject, frame.fields, default):
        others = components_per_band("deproject", given, len(frame.bands))
        found.append(
            {b: frame.mixing(first + others[b], b) for b in frame.bands.active}
        )
        for band, vectors in found[-1].items():
            check_constraints(
                vectors, covariance.scales(band), frame.bands.describe(band)
            )
    return found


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


class Decomposer:
    """Diagonalises a band on demand, once the noise and constraints are settled."""

    def __init__(
        self,
        covariance: Covariance,
        settings: ModeSettings,
        needs_noise: bool,
        workers: Workers,
    ) -> None:
        self._method = _METHODS[check_choice("method", settings.method, _METHODS)]
        helps = Helps(
            check_flag("borrow", settings.borrow), check_flag("prior", settings.prior)
        )
        narrow = covariance.narrow is not None
        if (narrow or helps) and self._method is Paper:
            raise ValueError(
                "method='paper' is the published method, which has one window. Use "
                "method='projected', or leave out adaptive, narrow_modes, borrow and "
                "prior."
            )
        self.local = local = covariance.narrow or covariance
        self.mixing = constraints(covariance, settings)
        self._noise = whitening(
            Request(
                local.frame, local.emphasis, local.tilings, workers, narrow, local.sets
            ),
            local.matrices,
            lambda each: {band: local.hide(band, m) for band, m in each.items()},
            settings.noise,
            settings.nuisance,
            needs_noise or bool(helps),
        )
        self.noise_spectra = None if self._noise is None else self._noise.spectra
        check_run(covariance, self._noise.doubt if self._noise else None)
        self._wide_tilings, self._wide = covariance.tilings, []
        if narrow or helps or settings.preserved is not None:
            means = (
                self._noise.means(covariance.emphasis)
                if helps and self._noise
                else None
            )
            n_wanted = None if settings.preserved is None else 1
            self._wide = [
                wide_weights(covariance, field, mixing, means, helps, workers, n_wanted)
                for field, mixing in enumerate(self.mixing)
            ]

    def whitener(self, field: int, band: int) -> np.ndarray:
        if self._noise is None:
            return self.local.hide(band, np.diag(self.local.scales(band) ** 2))
        return self.local.hide(band, self._noise.total.matrices[band][field])

    def bypass(self, band: int) -> np.ndarray | None:
        """Return the rows that rid the unseen channels of what is deprojected."""
        if (seen := self.local.seen(band)) is None:
            return None
        rows = [
            cancelling_filter(self.whitener(field, band), mixing[band])
            for field, mixing in enumerate(self.mixing)
        ]
        return np.array(rows) * ~seen[..., None]

    def decompose(self, field: int, band: int, full: bool) -> Decomposition:
        matrices, mixing = self.local.usable(field, band), self.mixing[field][band]
        noise = self.whitener(field, band)
        if not self._wide:
            return (Full if full else self._method)(matrices, noise, mixing)
        weights = self._wide_tilings[band].at_nodes_of(
            self.local.tilings[band], self._wide[field][band]
        )
        return TwoWindows(matrices, noise, mixing, weights)

    def modes(self, field: int, band: int, threshold: float) -> Modes:
        return self.decompose(field, band, not threshold).modes(threshold)


def find_subspace(
    covariance: Covariance,
    threshold: PerField[PerBand[Threshold]],
    settings: ModeSettings,
    workers: Workers,
) -> Subspace:
    values = threshold_values(threshold, covariance.frame, "aic")
    decomposer = Decomposer(covariance, settings, bool(values.any()), workers)

    def solve(band: int) -> Modes:
        return joined(
            [decomposer.modes(f, band, t) for f, t in enumerate(values[:, band])]
        )

    local = decomposer.local
    modes = workers.map_bands(solve, local.sizes, "Finding ranks")
    bypasses = {band: decomposer.bypass(band) for band in local.sets}
    return Subspace(
        local.frame,
        local.tilings,
        modes,
        decomposer.noise_spectra,
        bypasses,
        channels_needed(local.frame, decomposer.mixing, 1),
    )
