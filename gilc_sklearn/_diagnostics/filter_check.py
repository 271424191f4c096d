"""Whether a channel has lost its large scales to a filter that was not stated.

The bands are too wide to show that, so this reads the lowest a_ℓm of the first field.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .. import _tuning as tuning
from .._algebra.filters import inverse
from .._covariance.covariance import Covariance
from .._instrument.cmb import cmb_spectrum
from .._instrument.instrument import check_instrument
from .._instrument.mixing import mixing_vector
from .._needlets.frame import Frame
from .._pixels import Healpix, Rotated
from .._pixels.wcs import unit_vectors
from .._sphere import harmonics

_EDGES = (2, 7, 14, 26, tuning.LAST_CHECKED + 1)  # of bins, each about twice the last


@dataclass(frozen=True)
class Loss:
    channel: int
    share: float  # of the amplitude that is left
    modes: str
    recovers: bool  # at finer scales, as from a filter and not from a wrong gain


def _products(alms: np.ndarray, lmax: int, first: int, stop: int) -> np.ndarray:
    inside = 1.0 * (np.arange(stop) >= first)
    return harmonics.mean_products(harmonics.filtered(alms, lmax, inside), stop - 1)


def _quiet_part(maps: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Leave out the Galaxy, as traced by the channel with the heaviest tails."""
    values = np.abs(maps[:, seen] - np.median(maps[:, seen], axis=1, keepdims=True))
    tails = values.max(axis=1) / np.maximum(np.median(values, axis=1), 1e-300)
    tracer = maps[tails.argmax()]
    return seen & (tracer <= np.quantile(tracer[seen], tuning.QUIET_SHARE))


def _witness(products: np.ndarray, known: float, pairs: np.ndarray) -> int | None:
    """Return a channel that holds little but the CMB, as another's agreement shows."""
    powers = np.diag(products)
    apart = (powers + powers[:, None] - 2 * products) / np.maximum(powers, 1e-300)
    apart[~pairs] = np.inf
    is_cmb = (apart.min(axis=0) < tuning.ALIKE) & (
        np.abs(np.log(powers / known + 1e-300)) < np.log(4)
    )
    if not is_cmb.any():
        return None
    # Filtered channels may agree too, but on less.
    strongest = is_cmb & (powers > 0.8 * powers[is_cmb].max())
    return int(np.argmin(np.where(strongest, powers, np.inf)))


def _order_losses(
    frame: Frame,
    maps: np.ndarray,
    lmax: int,
    quiet: np.ndarray,
    witness: np.ndarray,
    channels: list[int],
) -> list[Loss]:
    """Find channels that lack one low order m of the witness, in their own axes."""
    grid, losses = Healpix.resolving(lmax), []
    alm, orders = grid.quadrature(witness[None], lmax), harmonics.orders(lmax)
    systems = [getattr(pixels, "source", None) for pixels in frame.layout.pixels]
    for system in {systems[c] for c in channels}:
        own = (
            grid
            if system is None
            else Rotated(grid, system, str(frame.labels.coordinates))
        )
        turned = grid.quadrature(own.synthesise(alm, lmax), lmax)
        parts = [
            turned * (orders == m) for m in range(min(tuning.ORDERS_CHECKED, lmax // 2))
        ]
        parts = (
            [own.quadrature(grid.synthesise(part, lmax), lmax) for part in parts]
            if system
            else parts
        )
        design = np.vstack([grid.synthesise(part, lmax) for part in parts])[:, quiet].T
        design = np.column_stack([design, witness[quiet], np.ones(len(design))])
        chosen = [c for c in channels if systems[c] == system]
        data, spread = maps[chosen][:, quiet].T, np.linalg.pinv(design.T @ design)
        fit = spread @ design.T @ data
        # The residual is smooth, so it holds far fewer modes than pixels.
        scatter = (data - design @ fit).var(axis=0) * maps.shape[1] / (lmax / 2) ** 2
        errors = tuning.SIGMAS * np.sqrt(np.diag(spread)[:-2, None] * scatter)
        is_lost = (fit[:-2] + errors < -0.4) & (np.abs(fit[-2] - 1) < tuning.TOLERANCE)
        for column in np.flatnonzero(is_lost.any(axis=0)):
            m = np.flatnonzero(is_lost[:, column])[-1]
            losses.append(
                Loss(chosen[column], max(1 + fit[m, column], 0), f"m = {m}", True)
            )
    return losses


def _cmb_losses(
    covariance: Covariance, alms: np.ndarray, lmax: int, usable: np.ndarray
) -> list[Loss]:
    """Regress each channel, on its quiet sky, on one that shows the CMB there."""
    frame, grid = covariance.frame, Healpix.resolving(lmax)
    taper = np.cos(np.pi / 2 * np.arange(lmax + 1) / (lmax + 8))
    known = cmb_spectrum(lmax)[0] * (taper * frame.beams.working[: lmax + 1]) ** 2
    maps = np.vstack(
        [grid.synthesise(a[None], lmax) for a in harmonics.filtered(alms, lmax, taper)]
    )
    dipoles = np.vstack([np.ones(grid.n_pix), unit_vectors(*grid.angles())])
    footprints: dict[bytes, list[int]] = {}
    each = np.array(frame.mask.on_pixels(grid, frame.n_channels))
    for channel, seen in enumerate(each):
        footprints.setdefault(seen.tobytes(), []).append(channel)
    # Neighbours in frequency would also agree on their foregrounds.
    ghz = check_instrument(frame.instrument).frequencies
    losses, distinct = [], np.abs(np.log(ghz / ghz[:, None])) > np.log(tuning.APART)
    for key, channels in footprints.items():
        if (seen := np.frombuffer(key, bool)).mean() < tuning.LEAST_CHECKED_SKY:
            continue
        quiet = _quiet_part(maps, seen)
        usable_here = usable & (
            each[:, quiet].mean(axis=1, keepdims=True) > tuning.COVERED
        )
        level, part = np.zeros_like(maps), maps[:, quiet]
        level[:, quiet] = (
            part - part @ np.linalg.pinv(dipoles[:, quiet]) @ dipoles[:, quiet]
        )
        cut = np.vstack([grid.quadrature(m[None], lmax) for m in level])
        found: dict[int, list[tuple[float, float, str]]] = {}
        witnesses = np.arange(0)
        for first, stop in pairwise(sorted({min(edge, lmax + 1) for edge in _EDGES})):
            products, here = (
                _products(cut, lmax, first, stop),
                np.min(usable_here[:, first:stop], axis=1),
            )
            power = quiet.mean() * harmonics.variance_of(
                known[:stop] * (np.arange(stop) >= first)
            )
            if (
                not power
                or (best := _witness(products, power, distinct & here & here[:, None]))
                is None
            ):
                continue
            # One lost order hardly dims a channel, so it may be the witness itself.
            # The mean of all that are like it has some of that order.
            powers = np.diag(products)
            alike = (
                here
                & (powers < (1 + tuning.TOLERANCE) * powers[best])
                & (products[best] ** 2 > 0.8 * powers * powers[best])
            )
            witnesses = np.flatnonzero(alike)
            slopes = products[best] / products[best, best]
            scatter = (np.diag(products) / products[best, best] - slopes**2).clip(0)
            chance = tuning.SIGMAS * np.sqrt(
                scatter / (quiet.mean() * (stop**2 - first**2))
            )
            for c in (c for c in channels if here[c]):
                found.setdefault(c, []).append(
                    (slopes[c], chance[c], f"ℓ = {first} to {stop - 1}")
                )
        for channel, bins in found.items():
            for slope, error, ells in bins:
                if slope + error < 1 - tuning.TOLERANCE:
                    recovers = bins[-1][0] > max(slope, 0) + tuning.TOLERANCE
                    losses.append(Loss(channel, max(slope, 0), ells, recovers))
                    break
        named = {loss.channel for loss in losses}
        others = [
            c for c in channels if c not in named and usable[c, _EDGES[1] :].all()
        ]
        if witnesses.size and others:
            witness = maps[witnesses].mean(axis=0)
            losses += _order_losses(frame, maps, lmax, quiet, witness, others)
    return losses


def _mild_loss(alms: np.ndarray, lmax: int, usable: np.ndarray) -> list[Loss]:
    """Find one channel whose very lowest ℓ are a fraction of what the others predict.

    That is too few modes for the CMB to tell, but the Galaxy is bright in them.
    """
    channels = np.flatnonzero(usable[:, 2:].all(axis=1))
    if channels.size < 3 or lmax < _EDGES[-2]:
        return []
    fine = _products(alms[channels], lmax, _EDGES[2], lmax + 1)
    precision = inverse(fine)
    weights = np.eye(channels.size) - precision / np.diag(precision)[:, None]
    lowest = np.array(
        [_products(alms[channels], lmax, ell, ell + 1) for ell in range(2, 9)]
    )
    predicted = np.einsum("cs,lst,ct->lc", weights, lowest, weights).clip(1e-300)
    slopes = np.einsum("cs,lcs->lc", weights, lowest) / predicted
    left = np.einsum("lcc->lc", lowest) - slopes**2 * predicted
    misfits = np.maximum(
        left.sum(axis=0) / predicted.sum(axis=0),
        1 / (np.diag(precision) * np.diag(fine)),
    )
    is_cut = (
        (slopes[0] < 1 - tuning.TOLERANCE)
        & (slopes[0] > -tuning.TOLERANCE)
        & (slopes[-1] > slopes[0] + tuning.TOLERANCE)
    )
    best = int(np.argmin(np.where(is_cut, misfits, np.inf)))
    if not (is_cut[best] and misfits[best] < tuning.WELL_PREDICTED):
        return []
    return [Loss(int(channels[best]), max(slopes[0, best], 0), "ℓ = 2", True)]


def large_scale_losses(covariance: Covariance) -> list[Loss]:
    frame, alms = covariance.frame, covariance.large_scales
    if alms is None:
        return []
    lmax = min(frame.lmax, tuning.LAST_CHECKED)
    response = mixing_vector("cmb", frame.instrument, frame.n_channels)
    usable = ~frame.beams.lacking()[:, : lmax + 1] & (response != 0)[:, None]
    alms = alms / np.where(response, response, 1)[:, None]
    losses = [] if frame.fields == "EB" else _cmb_losses(covariance, alms, lmax, usable)
    # A mild filter takes the Galaxy's mean and bulge, which looks like a loss of m = 0.
    if any(loss.modes != "m = 0" for loss in losses) or not frame.beams.working[2]:
        return losses
    return _mild_loss(alms, lmax, usable) or losses


def described(frame: Frame, losses: list[Loss]) -> str | None:
    if not losses:
        return None
    listed = ", ".join(
        f"{frame.names[loss.channel]} holds {loss.share:.0%} at {loss.modes}"
        for loss in losses
    )
    others = (
        ""
        if any(loss.recovers for loss in losses)
        else " If not, check units, ordering and coordinates."
    )
    return (
        f"Some large scales are missing: of what the other channels see, {listed}. If "
        "a map was filtered, state that with transfers=, mode_cuts= or ell_ranges= on "
        f"the Instrument (in a run file: transfer, mode_cut or ell_range).{others}"
    )
