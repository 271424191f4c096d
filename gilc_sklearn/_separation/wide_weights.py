"""The ILC weights that take the deprojected components out of each narrow mode.

That is a regression whose residual is the CMB, so it wants every mode on the sky. A
band starts from one fit to the whole sky, helped by the finer bands and the known
emission laws, and departs from it wherever the local data demand.
"""

from dataclasses import dataclass

import numpy as np

from .._algebra.borrowing import blend, in_chi_squared, prior_evidence, signal_modes
from .._algebra.filters import constrained_filter
from .._instrument.laws import foreground_laws
from .._parallel import Workers
from .covariance import Covariance
from .weighting import effective_modes

_SLACK, _LOCAL_SLACK = 20, 10  # how far above its least C_p may go, in units of χ²
_PRIOR_MODES = 5  # the laws weigh as much as so many modes of the sky


@dataclass(frozen=True)
class Helps:
    borrow: bool
    prior: bool

    def __bool__(self) -> bool:
        return self.borrow or self.prior


@dataclass(frozen=True, eq=False)
class _Lender:
    channels: np.ndarray
    mixing: np.ndarray
    evidence: np.ndarray

    def suits(self, channels: np.ndarray, mixing: np.ndarray) -> bool:
        return np.array_equal(channels, self.channels) and np.array_equal(
            mixing, self.mixing
        )


def _laws(covariance: Covariance, band: int, vector: np.ndarray) -> np.ndarray | None:
    """Return the foregrounds' laws, if `vector` is the CMB's: no other needs them."""
    instrument, channels = (
        covariance.frame.instrument,
        covariance.frame.bands.channels(band),
    )
    if instrument is None:
        return None
    cmb = covariance.frame.mixing(["cmb"], band)[:, 0]
    if not np.allclose(vector, cmb, rtol=1e-9, atol=0):
        return None
    return foreground_laws(instrument)[np.ix_(channels, channels)]


def _whole_sky(
    covariance: Covariance,
    field: int,
    mixing: dict[int, np.ndarray],
    noise: dict[int, np.ndarray],
    helps: Helps,
) -> dict[int, np.ndarray]:
    """Return for each band, in units of χ², all that fixes one component's weights."""
    totals, lender = {}, None
    for band in sorted(mixing, reverse=True):
        vectors, mean = mixing[band], covariance.means[band][field]
        channels = covariance.frame.bands.channels(band)
        n_modes = _n_modes(covariance, field, band) * covariance.frame.mask.sky_fraction
        total = in_chi_squared(mean, vectors, n_modes)
        modes = signal_modes(mean, noise[band][field], vectors)
        evidence = modes @ modes.T * (total[0, 0] / mean[0, 0])
        if helps.borrow and lender is not None and lender.suits(channels, vectors):
            borrowed = (
                blend(total, lender.evidence, vectors, _SLACK).share * lender.evidence
            )
            total, evidence = total + borrowed, evidence + borrowed
        lender = _Lender(channels, vectors, evidence)
        laws = _laws(covariance, band, vectors[:, 0]) if helps.prior else None
        if laws is not None and modes.size:
            prior = _PRIOR_MODES * prior_evidence(laws, modes, vectors)
            total = total + blend(total, prior, vectors, _SLACK).share * prior
        totals[band] = total
    return totals


def _n_modes(covariance: Covariance, field: int, band: int) -> float:
    frame = covariance.frame
    return covariance.n_skies * effective_modes(frame, covariance.emphasis, band)[field]


def _locally(
    covariance: Covariance, field: int, band: int, mixing: np.ndarray, total: np.ndarray
) -> np.ndarray:
    tiling = covariance.tilings[band]
    if tiling.is_global:
        return constrained_filter(total, mixing)[None, None]
    share = min(tiling.sigma**2, covariance.frame.mask.sky_fraction)
    n_modes = share * _n_modes(covariance, field, band)
    own = in_chi_squared(covariance.matrices[band][field], mixing, n_modes)
    return blend(own, total, mixing, _LOCAL_SLACK, may_defer=True).weights


def wide_weights(
    covariance: Covariance,
    field: int,
    mixing: dict[int, np.ndarray],
    noise: dict[int, np.ndarray] | None,
    helps: Helps,
    workers: Workers,
    n_wanted: int | None = None,
) -> dict[int, np.ndarray]:
    """Return (node row, node column, component, n) for each band, with U A = I.

    `noise` is the mean covariance of the noise, weighted as the data's is. Only the
    first `n_wanted` components get weights, if that is given.
    """
    rows: dict[int, list[np.ndarray]] = {band: [] for band in mixing}
    for column in range(
        n_wanted or max(vectors.shape[1] for vectors in mixing.values())
    ):
        turned = {
            band: np.roll(vectors, -column, axis=1)
            for band, vectors in mixing.items()
            if column < vectors.shape[1]
        }
        for band, row in _first_rows(
            covariance, field, turned, noise, helps, workers
        ).items():
            rows[band].append(row)
    return {
        band: np.concatenate(found or [np.empty((1, 1, 0, len(mixing[band])))], axis=-2)
        for band, found in rows.items()
    }


def _first_rows(
    covariance: Covariance,
    field: int,
    mixing: dict[int, np.ndarray],
    noise: dict[int, np.ndarray] | None,
    helps: Helps,
    workers: Workers,
) -> dict[int, np.ndarray]:
    totals = {}
    if helps and noise is not None:
        free = {b: v for b, v in mixing.items() if v.shape[0] > v.shape[1]}
        totals = _whole_sky(covariance, field, free, noise, helps)

    def solve(band: int) -> np.ndarray:
        if band in totals:
            return _locally(covariance, field, band, mixing[band], totals[band])
        return constrained_filter(covariance.matrices[band][field], mixing[band])

    sizes = {band: covariance.sizes[band] for band in mixing}
    return workers.map_bands(solve, sizes, "Finding wide weights")
