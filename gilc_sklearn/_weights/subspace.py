"""Finding the foreground modes at every node of every band."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._algebra.filters import reading_filter
from .._algebra.subspace import (
    Decomposition,
    Full,
    Modes,
    Paper,
    Projected,
    TwoWindows,
    joined,
)
from .._checks import check_choice, check_flag
from .._covariance.covariance import Covariance
from .._diagnostics.self_check import check_run
from .._instrument.mixing import residual_of
from .._needlets.frame import Frame
from .._parallel import Workers
from .._sphere.tiling import Tiling
from .._typing import PerBand, PerField, Threshold
from ..noise._expected import Request
from ..noise._whitening import whitening
from .settings import (
    ModeSettings,
    channels_needed,
    check_shared,
    constraints,
    deprojected,
    mode_counts,
    threshold_values,
)
from .wide_weights import Helps, wide_weights

_METHODS = {"projected": Projected, "paper": Paper}


@dataclass(frozen=True, eq=False, repr=False)
class Subspace:
    frame: Frame
    tilings: dict[int, Tiling]
    modes: dict[int, Modes]
    noise_spectra: np.ndarray | None  # (field, channel, ℓ), if there is a noise model
    bypasses: Mapping[int, np.ndarray | None]  # see `multidimensional_filter`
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
        if covariance.noiseless and helps:
            raise ValueError(
                "borrow and prior allow for the noise, so leave out splits."
            )
        self.local = local = covariance.narrow or covariance
        self.mixing = constraints(local.frame, settings, covariance)
        self._residuals = [
            [np.array([residual_of(c) for c in each]) for each in by_band]
            for by_band in deprojected(local.frame, settings)
        ]
        self._plain = settings.n_modes is not None
        self._noise = whitening(
            Request(
                local.frame,
                local.emphasis,
                local.tilings,
                workers,
                narrow,
                local.sets,
                local.shared,
            ),
            None if local.noiseless else local.matrices,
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
            if covariance.shared:
                self._wide[-1] = self._wide[-2]

    def whitener(self, field: int, band: int) -> np.ndarray:
        if self._noise is None:
            scales = self.local.scales(band)
            if self._plain:  # principal components, all far above this "noise"
                scales = np.full_like(scales, 1e-8 * scales.min())
            return self.local.hide(band, np.diag(scales**2))
        return self.local.hide(band, self._noise.total.matrices[band][field])

    def bypass(self, band: int) -> np.ndarray | None:
        """Return what acts on all that the modes leave, if anything does."""
        seen, rows = self.local.seen(band), []
        if seen is None and not any(each[band].any() for each in self._residuals):
            return None
        for field, each in enumerate(self.mixing):
            mixing = each[band]
            reading = reading_filter(self.whitener(field, band), mixing)
            rows.append(mixing * self._residuals[field][band] @ reading)
            if seen is not None:
                cancelling = np.eye(len(mixing)) - mixing @ reading
                rows[-1] = rows[-1] + cancelling * ~seen[..., None]
        nodes = self.local.tilings[band].node_shape
        return np.array([np.broadcast_to(r, (*nodes, *r.shape[-2:])) for r in rows])

    def decompose(self, field: int, band: int, full: bool) -> Decomposition:
        matrices, mixing = self.local.usable(field, band), self.mixing[field][band]
        noise = self.whitener(field, band)
        if self.local.noiseless and self._noise is not None and not full:
            matrices = matrices + self._noise.alone.matrices[band][field]
        if not self._wide:
            return (Full if full else self._method)(matrices, noise, mixing)
        weights = self._wide_tilings[band].at_nodes_of(
            self.local.tilings[band], self._wide[field][band]
        )
        return TwoWindows(matrices, noise, mixing, weights)

    def modes(self, field: int, band: int, threshold: float, count: int = -1) -> Modes:
        if count >= 0:
            return self.decompose(field, band, False).strongest(count)
        return self.decompose(field, band, not threshold).modes(threshold)


def find_subspace(
    covariance: Covariance,
    threshold: PerField[PerBand[Threshold]],
    settings: ModeSettings,
    workers: Workers,
) -> Subspace:
    frame = covariance.frame
    values = threshold_values(threshold, frame, "aic")
    counts = mode_counts(frame, settings, constraints(frame, settings))
    values[counts >= 0] = 0
    if covariance.shared:
        check_shared(
            "threshold and n_modes", np.stack([values, counts], axis=1).tolist()
        )
    decomposer = Decomposer(covariance, settings, bool(values.any()), workers)

    def solve(band: int) -> Modes:
        return joined(
            [
                decomposer.modes(f, band, t, counts[f, band])
                for f, t in enumerate(values[:, band])
            ]
        )

    local = decomposer.local
    modes = workers.map_bands(solve, local.sizes, "Finding ranks")
    bypasses = {band: decomposer.bypass(band) for band in local.tilings}
    return Subspace(
        local.frame,
        local.tilings,
        modes,
        decomposer.noise_spectra,
        bypasses,
        channels_needed(local.frame, decomposer.mixing, 1),
    )
