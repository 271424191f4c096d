"""Filling each channel, where it was not observed, from the channels that were.

A needlet reaches far beyond a footprint's edge. Channels filled one by one would differ
there in their CMB, which could then not be cancelled. So each is predicted from those
with wider footprints, by weights with its own CMB response, and only the small
remainder is continued by diffusion. A filtered channel gets its lost modes from the
same prediction.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._skies.layout import Layout
from .dipoles import fit_dipole, plus_dipole
from .filtering import Filtering
from .inpainting import Filler
from .prediction import Channel, Completion, Mover, Predictor


def _widest(channels: Sequence[Channel], move: Mover) -> np.ndarray:
    """Complete the first channel, by carrying it into each other footprint in turn."""
    first, *others = channels
    maps, known, pixels = first.maps, first.observed, first.pixels
    for other in (other for other in others if other.response):
        if known is None or known.all():
            return maps
        seen = np.ones(pixels.n_pix, bool)
        if other.observed is not None:
            seen = other.pixels.resample_mask(other.observed, pixels) > 0
        if np.count_nonzero(seen & ~known) < 1e-3 * known.size:
            continue
        guess = other.maps
        if other.observed is not None and other.pixels != pixels:
            guess = Filler.of(other.pixels, other.observed).diffuse(guess)
        guess = np.where(seen, move(guess, other.pixels, pixels), 0)
        guess *= first.response / other.response
        if (both := seen & known).any():
            guess += Filler.of(pixels, both).diffuse(np.where(both, maps, 0) - guess)
        maps, known = np.where(known, maps, guess), known | seen
    if known is None or known.all():
        return maps
    lmax = move.layout.refill_lmax(pixels, min(move.lmax, pixels.safe_lmax))
    filler = Filler.of(pixels, known)
    return move.rounded(filler.fill(maps, lmax, move.threads), filler, pixels)


def _empty_plan(channels: Sequence[Channel], keepers: np.ndarray) -> Completion:
    shares = [1 if c.observed is None else c.pixels.mean(c.observed) for c in channels]
    order = np.argsort(-np.array(shares), kind="stable").tolist()
    # A tracer has no CMB.
    first = next(c for c in order if channels[c].response and keepers[c])
    order.sort(key=lambda channel: (channel != first, not keepers[channel]))
    n, (n_fields, size) = len(channels), channels[0].beam.shape
    return Completion(
        np.array(order),
        np.zeros((2, n, n)),
        np.zeros(n, int),
        np.zeros((n_fields, n, size)),
        np.zeros(n, int),
    )


def complete(
    channels: Sequence[Channel],
    fitted: Completion | None,
    filtering: Filtering | None,
    layout: Layout,
    lmax: int,
    threads: int,
) -> tuple[list[np.ndarray], Completion]:
    """Return every channel on the whole sky, and the weights, fitted unless given."""
    keepers = filtering.keepers if filtering else np.ones(len(channels), bool)
    plan, channels = fitted or _empty_plan(channels, keepers), list(channels)
    order = [index for index in plan.order.tolist() if keepers[index]]
    mixed = len({c.pixels for c in channels}) > 1 and not layout.old_inpainting
    move, dipole = Mover(layout, lmax, threads, mixed), np.zeros(4)
    scalar = layout.fields != "EB" and not layout.old_inpainting
    levelling = scalar and layout.remove_dipole
    if levelling or (scalar and layout.cmb_dipole):
        # Dipoles fitted on different footprints would take different parts of the CMB.
        # So all lose the first channel's, and then only what is left in the remainder.
        c = channels[order[0]]
        dipole = fit_dipole(c.maps[0], c.pixels, c.dipole_region) / c.response
        for index in order:
            c = channels[index]
            channels[index] = replace(
                c, maps=plus_dipole(c.maps, c.pixels, -c.response * dipole)
            )
    whole = {order[0]: _widest([channels[index] for index in order], move)}
    predictor = Predictor(channels, plan, fitted is None, move, filtering, whole)
    # Keepers of one footprint have nothing to tell each other. Predicted one from the
    # next, they would disagree behind the mask, and a filter spreads that over the sky.
    first = channels[order[0]]
    alike = (
        filtering is not None
        and not levelling
        and all(
            c.pixels == first.pixels and np.array_equal(c.observed, first.observed)
            for c in (channels[index] for index in order)
        )
    )
    for index in order[1:]:
        if (c := channels[index]).observed is None:
            whole[index] = c.levelled(c.maps) if levelling else c.maps
        elif alike:
            whole[index] = _widest([c], move)
        else:
            whole[index] = predictor.completed(index, list(whole), levelling)
    if dipole.any() and not levelling:
        for index in order:
            c = channels[index]
            whole[index] = plus_dipole(whole[index], c.pixels, c.response * dipole)
        predictor = Predictor(channels, plan, fitted is None, move, filtering, whole)
    for index in plan.order[len(order) :].tolist():
        whole[index] = predictor.completed(index, order, levelling)
    return [whole[index] for index in range(len(channels))], plan
