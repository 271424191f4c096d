"""The ILC weights that take the deprojected components out of each narrow mode.

That is a regression whose residual is the CMB, so it wants every mode on the sky. A
band starts from one fit to the whole sky, helped by the finer bands and the known
emission laws, and departs from it wherever the local data demand.
"""

from dataclasses import dataclass

import numpy as np

from .. import _tuning as tuning
from .._algebra.borrowing import (
    around_subset,
    blend,
    in_chi_squared,
    prior_evidence,
    signal_modes,
)
from .._algebra.filters import constrained_filter
from .._covariance.covariance import Covariance
from .._covariance.emphasis import effective_modes
from .._instrument.laws import foreground_laws
from .._instrument.units import TRACER
from .._parallel import Workers
from ..noise._whitening import Whitening
from .plan import Plan


@dataclass(frozen=True, eq=False)
class _Lender:
    mixing: np.ndarray
    evidence: np.ndarray


@dataclass(frozen=True, eq=False)
class _Helps:
    borrow: bool
    prior: bool
    steady: np.ndarray  # the channels with neither a filter nor an atmosphere
    lenders: dict[bytes, _Lender]  # by set of channels, from the latest finer band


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


def _least(chi_squared: np.ndarray, mixing: np.ndarray) -> float:
    weights = constrained_filter(chi_squared, mixing)[0]
    return float(weights @ chi_squared @ weights)


class _BandFit:
    """The χ² of one component's weights in one band, for any set of its channels."""

    def __init__(
        self,
        covariance: Covariance,
        field: int,
        band: int,
        mixing: np.ndarray,
        noise: np.ndarray,
        helps: _Helps,
    ) -> None:
        self._mixing, self._noise, self._helps = mixing, noise, helps
        self._channels = covariance.frame.bands.channels(band)
        self._n_modes = _n_modes(covariance, field, band)
        self._laws = _laws(covariance, band, mixing[:, 0]) if helps.prior else None
        self._totals: dict[bytes, np.ndarray] = {}
        self.members = np.ones((1, len(mixing)), bool)
        self._means = covariance.means[band][None, field]
        self._shares = np.array([covariance.frame.mask.sky_fraction])
        if (sets := covariance.sets.get(band)) is not None:
            self.members, self._means = (
                sets.members,
                covariance.set_means[band][:, field],
            )
            self._shares = sets.shares(covariance.tilings[band])

    def _can_fit(self, members: np.ndarray) -> bool:
        vectors = self._mixing[members]
        return (
            len(vectors)
            > vectors.shape[1]
            == np.linalg.matrix_rank(vectors / np.abs(self._mixing).max(axis=0))
        )

    def _subset(self, members: np.ndarray) -> np.ndarray | None:
        """Return the largest subset that saw more sky, or saw it more soundly."""
        steady = members & self._helps.steady[self._channels]
        inside = [
            other
            for other in (*self.members, steady)
            if (other <= members).all()
            and (other != members).any()
            and self._can_fit(other)
        ]
        return max(inside, key=np.sum, default=None)

    def total(self, members: np.ndarray) -> np.ndarray:
        """Return the χ², and what of it even a window must obey, as (2, n, n)."""
        if (key := self._channels[members].tobytes()) not in self._totals:
            self._totals[key] = self._fit(members, key)
        return self._totals[key]

    def _fit(self, members: np.ndarray, key: bytes) -> np.ndarray:
        widest = np.argmax(self._shares * (self.members >= members).all(axis=1))
        block, mixing = np.ix_(members, members), self._mixing[members]
        lenders = self._helps.lenders
        own, lenders[key] = _with_help(
            self._means[widest][block],
            self._noise[block],
            mixing,
            self._n_modes * self._shares[widest],
            lenders.get(key) if self._helps.borrow else None,
            None if self._laws is None else self._laws[block],
        )
        if (subset := self._subset(members)) is None:
            return np.array([own, 0 * own])
        inner, added = subset[members], self._channels[members & ~subset]
        gain = _least(own[np.ix_(inner, inner)], mixing[inner]) - _least(own, mixing)
        # Steps would only trail the set's own fit, unless its noise makes that erratic.
        if gain > tuning.POOR_SUBSET * added.size and self._helps.steady[added].all():
            return np.array([own, 0 * own])
        nested, forbidden = around_subset(
            own, self._noise[block], mixing, inner, self.total(subset)[0]
        )
        share = blend(own, nested, mixing, tuning.SLACK, may_defer=True).share
        return np.array(
            [nested, forbidden] if share > 1 else [own + share * nested, 0 * own]
        )


def _whole_sky(
    covariance: Covariance,
    field: int,
    mixing: dict[int, np.ndarray],
    noise: dict[int, np.ndarray],
    helps: _Helps,
) -> dict[int, np.ndarray]:
    """Return for each band, in units of χ², all that fixes one component's weights.

    Where footprints differ, each set of channels has its own, given at its nodes.
    """
    totals = {}
    for band in sorted(mixing, reverse=True):
        fit = _BandFit(covariance, field, band, mixing[band], noise[band][field], helps)
        found = np.zeros((2, *fit.members.shape, fit.members.shape[1]))
        for index, members in enumerate(fit.members):
            if members.sum() > mixing[band].shape[1]:
                found[:, index, np.outer(members, members)] = fit.total(
                    members
                ).reshape(2, -1)
        sets = covariance.sets.get(band)
        totals[band] = found[:, 0 if sets is None else sets.of_node]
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
    covariance: Covariance,
    field: int,
    band: int,
    mixing: np.ndarray,
    totals: np.ndarray,
) -> np.ndarray:
    tiling, (total, forbidden) = covariance.tilings[band], totals
    if tiling.is_global:
        return constrained_filter(total, mixing)[None, None]
    shares = covariance.frame.mask.window_shares(tiling)
    if (sets := covariance.sets.get(band)) is not None:
        shares = shares * sets.window_parts(tiling)
    n_modes = shares[..., None, None] * _n_modes(covariance, field, band)
    own = in_chi_squared(covariance.usable(field, band), mixing, n_modes)
    return blend(
        own + forbidden, total, mixing, tuning.LOCAL_SLACK, may_defer=True
    ).weights


def _first_rows(
    covariance: Covariance,
    field: int,
    mixing: dict[int, np.ndarray],
    noise: dict[int, np.ndarray] | None,
    helps: _Helps,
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
        steady = noise.steady(field) if noise else np.ones(0, bool)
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
                _Helps(settings.borrow, settings.prior, steady, {}),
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
