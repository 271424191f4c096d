"""Finding the foreground modes at every node of every band."""

from dataclasses import dataclass

import numpy as np

from .._algebra.subspace import (
    AIC_THRESHOLD,
    Decomposition,
    Full,
    Modes,
    Paper,
    Projected,
)
from .._checks import check_choice, is_number, per_band
from .._instrument.mixing import (
    Component,
    Components,
    check_constraints,
    components_per_band,
)
from .._needlets.frame import Frame
from .._parallel import Workers
from .._sphere.tiling import Tiling
from .._typing import PerBand, Threshold
from ..noise._expected import Request
from ..noise._whitening import Noise, Nuisance, whitening
from .covariance import Covariance

_METHODS = {"projected": Projected, "paper": Paper}


@dataclass(frozen=True, eq=False, repr=False)
class Subspace:
    frame: Frame
    tilings: dict[int, Tiling]
    modes: dict[int, Modes]
    noise_spectra: np.ndarray | None  # (field, channel, ℓ), if there is a noise model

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
    """The arguments of `SignalSubspaceRank` that do not depend on the threshold."""

    deproject: Components
    method: str
    noise: Noise
    nuisance: Nuisance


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


def constraints(
    covariance: Covariance, deproject: Components, *first: Component
) -> dict[int, np.ndarray]:
    """Return each band's mixing vectors as columns: `first`, then the deprojected."""
    frame = covariance.frame
    others = components_per_band("deproject", deproject, len(frame.bands))
    mixing = {b: frame.mixing([*first, *others[b]], b) for b in frame.bands.active}
    for band, vectors in mixing.items():
        check_constraints(vectors, covariance.scales(band), frame.bands.describe(band))
    return mixing


class Decomposer:
    """Diagonalises a band on demand, once the noise and constraints are settled."""

    def __init__(
        self,
        covariance: Covariance,
        settings: ModeSettings,
        needs_noise: bool,
        workers: Workers,
    ) -> None:
        self._covariance = covariance
        self._method = _METHODS[check_choice("method", settings.method, _METHODS)]
        self._mixing = constraints(covariance, settings.deproject)
        self._noise = whitening(
            Request(covariance.frame, covariance.emphasis, covariance.tilings, workers),
            covariance.matrices,
            settings.noise,
            settings.nuisance,
            needs_noise,
        )
        self.noise_spectra = None if self._noise is None else self._noise.spectra

    def decompose(self, band: int, full: bool) -> Decomposition:
        if self._noise is None:
            whitener = np.diag(self._covariance.scales(band) ** 2)
        else:
            whitener = self._noise.matrices[band]
        kind = Full if full else self._method
        return kind(self._covariance.matrices[band], whitener, self._mixing[band])


def find_subspace(
    covariance: Covariance,
    threshold: PerBand[Threshold],
    settings: ModeSettings,
    workers: Workers,
) -> Subspace:
    frame = covariance.frame
    given = per_band("threshold", threshold, len(frame.bands))
    values = [threshold_value(entry) for entry in given]
    decomposer = Decomposer(covariance, settings, any(values), workers)

    def solve(band: int) -> Modes:
        return decomposer.decompose(band, not values[band]).modes(values[band] or 0)

    modes = workers.map_bands(solve, covariance.sizes, "Finding ranks")
    return Subspace(frame, covariance.tilings, modes, decomposer.noise_spectra)
