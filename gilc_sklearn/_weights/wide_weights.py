"""The ILC weights that take the deprojected components out of each narrow mode.

That is a regression whose residual is the CMB, so it wants every mode on the sky. A
band starts from one fit to the whole sky, helped by the finer bands and the known
emission laws, and departs from it wherever the local data demand.
"""

from dataclasses import dataclass

import numpy as np

from .. import _tuning as tuning
from .._algebra.borrowing import blend, in_chi_squared, prior_evidence, signal_modes
from .._algebra.filters import constrained_filter
from .._covariance.covariance import Covariance
from .._covariance.emphasis import effective_modes
from .._instrument.laws import foreground_laws
from .._instrument.units import TRACER
from .._parallel import Workers
from ..noise._whitening import Whitening
from .plan import Plan, Settings


@dataclass(frozen=True, eq=False)
class _Lender:
    mixing: np.ndarray
    evidence: np.ndarray


def _laws(covariance: Covariance, band: int, vector: np.ndarray) -> np.ndarray | None:
    """Return the foregrounds' laws, if `vector` is the CMB's: no other needs them."""
    instrument = covariance.frame.instrument
    channels = covariance.frame.bands.channels(band)
    if instrument is None or TRACER in instrument.units:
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
    helps: Settings,
) -> dict[int, np.ndarray]:
    """Return for each band, in units of χ², all that fixes one component's weights.

    Where footprints differ, each set of channels has its own, given at its nodes.
    """
    totals, lenders = {}, dict[bytes, _Lender]()
    for band in sorted(mixing, reverse=True):
        channels = covariance.frame.bands.channels(band)
        sets = covariance.sets.get(band)
        n_modes, found = _n_modes(covariance, field, band), []
        groups = [
            (
                np.ones(channels.size, bool),
                covariance.means[band],
                covariance.frame.mask.sky_fraction,
            )
        ]
        if sets is not None:
            shares = (sets.cells * covariance.tilings[band].cell_areas(None)).sum(
                axis=(1, 2)
            )
            groups = list(
                zip(sets.members, covariance.set_means[band], shares, strict=True)
            )
        laws = _laws(covariance, band, mixing[band][:, 0]) if helps.prior else None
        for members, means, share in groups:
            block = np.ix_(members, members)
            vectors = mixing[band][members]
            key = channels[members].tobytes()
            total = np.zeros_like(means[field])
            if vectors.shape[0] > vectors.shape[1]:
                total[block], lenders[key] = _with_help(
                    means[field][block],
                    noise[band][field][block],
                    vectors,
                    n_modes * share,
                    lenders.get(key) if helps.borrow else None,
                    None if laws is None else laws[block],
                )
            found.append(total)
        totals[band] = found[0] if sets is None else np.array(found)[sets.of_node]
    return totals


def _with_help(
    mean: np.ndarray,
    noise: np.ndarray,
    mixing: np.ndarray,
    n_modes: float,
    lender: _Lender | None,
    laws: np.ndarray | None,
) -> tuple[np.ndarray, _Lender]:
    """Return a band's χ² with what it borrows, and what it has to lend in turn."""
    total = in_chi_squared(mean, mixing, n_modes)
    modes = signal_modes(mean, noise, mixing)
    evidence = modes @ modes.T * (total[0, 0] / mean[0, 0])
    if lender is not None and np.array_equal(lender.mixing, mixing):
        borrowed = (
            blend(total, lender.evidence, mixing, tuning.SLACK).share * lender.evidence
        )
        total, evidence = total + borrowed, evidence + borrowed
    if laws is not None and modes.size:
        prior = tuning.PRIOR_MODES * prior_evidence(laws, modes, mixing)
        total = total + blend(total, prior, mixing, tuning.SLACK).share * prior
    return total, _Lender(mixing, evidence)


def _n_modes(covariance: Covariance, field: int, band: int) -> float:
    frame = covariance.frame
    return covariance.n_skies * effective_modes(frame, covariance.emphasis, band)[field]


def _locally(
    covariance: Covariance, field: int, band: int, mixing: np.ndarray, total: np.ndarray
) -> np.ndarray:
    tiling = covariance.tilings[band]
    if tiling.is_global:
        return constrained_filter(total, mixing)[None, None]
    n_modes = covariance.frame.mask.window_shares(tiling)[..., None, None] * _n_modes(
        covariance, field, band
    )
    own = in_chi_squared(covariance.usable(field, band), mixing, n_modes)
    return blend(own, total, mixing, tuning.LOCAL_SLACK, may_defer=True).weights


def _first_rows(
    covariance: Covariance,
    field: int,
    mixing: dict[int, np.ndarray],
    noise: dict[int, np.ndarray] | None,
    helps: Settings,
    workers: Workers,
) -> dict[int, np.ndarray]:
    free = {b: v for b, v in mixing.items() if v.shape[0] > v.shape[1]}
    totals = {} if noise is None else _whole_sky(covariance, field, free, noise, helps)

    def solve(band: int) -> np.ndarray:
        if band in totals:
            return _locally(covariance, field, band, mixing[band], totals[band])
        return constrained_filter(covariance.usable(field, band), mixing[band])

    sizes = {band: covariance.sizes[band] for band in mixing}
    return workers.map_bands(solve, sizes, "Finding wide weights")


def wide_weights(
    covariance: Covariance, plan: Plan, noise: Whitening | None, workers: Workers
) -> list[dict[int, np.ndarray]]:
    """Return (node row, node column, component, n) for each field and band: U A = I.

    For the ILC of one component, only that one gets weights.
    """
    settings, found = plan.settings, []
    helped = noise is not None and (settings.borrow or settings.prior)
    means = noise.means(covariance.emphasis) if noise and helped else None
    for field, mixing in enumerate(plan.mixing[: -1 if covariance.shared else None]):
        most = max(vectors.shape[1] for vectors in mixing.values())
        rows = [
            _first_rows(
                covariance,
                field,
                {
                    b: np.roll(v, -n, axis=1)
                    for b, v in mixing.items()
                    if n < v.shape[1]
                },
                means,
                settings,
                workers,
            )
            for n in range(most if settings.preserved is None else 1)
        ]
        found.append(
            {
                b: np.concatenate([r[b] for r in rows if b in r], axis=-2)
                for b in mixing
                if mixing[b].size
            }
        )
    return found + found[-1:] * covariance.shared
