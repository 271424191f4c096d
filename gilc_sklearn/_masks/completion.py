"""Filling each channel, where it was not observed, from the channels that were.

A needlet reaches far beyond a footprint's edge. Channels filled one by one would differ
there in their CMB, which could then not be cancelled. So each is predicted from those
with wider footprints, by weights with its own CMB response, and only the small
remainder is continued by diffusion.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._algebra.filters import constrained_filter
from .._pixels import Pixelisation
from .._skies.layout import Layout
from .dipoles import fit_dipole, plus_dipole
from .inpainting import Filler

_SAMPLE = 50_000  # pixels that the weights are fitted on


@dataclass(frozen=True, eq=False)
class Completion:
    order: np.ndarray  # of the channels, widest footprint first
    weights: np.ndarray  # (I or polarisation, channel, channel it is predicted from)


@dataclass(frozen=True, eq=False)
class Channel:
    maps: np.ndarray  # (Stokes, pixel), ring by ring
    pixels: Pixelisation
    observed: np.ndarray | None
    dipole_region: np.ndarray | None
    response: float  # to the CMB

    def levelled(self, maps: np.ndarray) -> np.ndarray:
        """Return maps less the dipole that they have in this channel's region."""
        fit = fit_dipole(maps[0], self.pixels, self.dipole_region)
        return plus_dipole(maps, self.pixels, -fit)


@dataclass(frozen=True)
class _Mover:
    layout: Layout
    lmax: int
    threads: int
    rounds_edges: bool  # worth two transforms only where maps change their pixels

    def rounded(
        self, maps: np.ndarray, filler: Filler, pixels: Pixelisation
    ) -> np.ndarray:
        """Inpaint again from the smooth part of filled maps, to soften their kink."""
        if not self.rounds_edges:
            return maps
        lmax = min(self.lmax, pixels.safe_lmax)
        smooth = pixels.synthesise(
            pixels.analyse(maps, lmax, 0, self.threads), lmax, self.threads
        )
        return smooth + filler.diffuse(maps - smooth)

    def __call__(
        self, maps: np.ndarray, source: Pixelisation, target: Pixelisation
    ) -> np.ndarray:
        if source == target:
            return maps
        # An inpainted map has a kink at the edge. Cut off at lmax it would ring, and
        # differ from the same CMB in the other pixels by several per cent.
        lmax = min(3 * self.lmax // 2, source.safe_lmax, target.safe_lmax)
        if self.layout.old_inpainting:
            lmax = min(self.lmax, source.usual_lmax, target.usual_lmax)
        alm = source.analyse(maps, lmax, 0, self.threads)
        return target.synthesise(alm, lmax, self.threads)


def _widest(channels: Sequence[Channel], move: _Mover) -> np.ndarray:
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
            guess = Filler(other.pixels, other.observed).diffuse(guess)
        guess = np.where(seen, move(guess, other.pixels, pixels), 0)
        guess *= first.response / other.response
        if (both := seen & known).any():
            guess += Filler(pixels, both).diffuse(np.where(both, maps, 0) - guess)
        maps, known = np.where(known, maps, guess), known | seen
    if known is None or known.all():
        return maps
    lmax = move.layout.refill_lmax(pixels, min(move.lmax, pixels.safe_lmax))
    filler = Filler(pixels, known)
    return move.rounded(filler.fill(maps, lmax, move.threads), filler, pixels)


def _fitted_weights(
    channel: Channel, sources: list[np.ndarray], responses: list[float]
) -> np.ndarray:
    """Return, for I and for polarisation, the best prediction that keeps the CMB."""
    seen = np.flatnonzero(True if channel.observed is None else channel.observed)
    seen = seen[:: max(seen.size // _SAMPLE, 1)]
    samples = np.array([maps[:, seen] for maps in (channel.maps, *sources)])
    samples -= samples.mean(axis=-1, keepdims=True)
    cmb = [[channel.response, *responses]] * any(responses)
    constraints = np.column_stack([np.eye(len(samples))[0], *cmb])
    rows = []
    for part in (samples[:, :1], samples[:, -2:]):
        flat = part.reshape(len(part), -1)
        products = flat @ flat.T
        products += np.diag(1e-9 * np.diag(products) + 1e-300)  # for filled stretches
        rows.append(-constrained_filter(products, constraints)[0, 1:])
    return np.array(rows)


def complete(
    channels: Sequence[Channel],
    fitted: Completion | None,
    layout: Layout,
    lmax: int,
    threads: int,
) -> tuple[list[np.ndarray], Completion]:
    """Return every channel on the whole sky, and the weights, fitted unless given."""
    n, plan = len(channels), fitted
    if plan is None:
        shares = [
            1 if c.observed is None else c.pixels.mean(c.observed) for c in channels
        ]
        widest = np.argsort(-np.array(shares), kind="stable").tolist()
        first = next(c for c in widest if channels[c].response)  # a tracer has no CMB
        widest.sort(key=lambda channel: channel != first)
        plan = Completion(np.array(widest), np.zeros((2, n, n)))
    order = plan.order.tolist()
    mixed = len({c.pixels for c in channels}) > 1 and not layout.old_inpainting
    move, dipole = _Mover(layout, lmax, threads, mixed), np.zeros(4)
    scalar = layout.fields != "EB" and not layout.old_inpainting
    levelling = scalar and layout.remove_dipole
    if levelling or (scalar and layout.cmb_dipole):
        # Dipoles fitted on different footprints would take different parts of the CMB.
        # So all lose the first channel's, and then only what is left in the remainder.
        c = channels[order[0]]
        dipole = fit_dipole(c.maps[0], c.pixels, c.dipole_region) / c.response
        channels = [
            replace(c, maps=plus_dipole(c.maps, c.pixels, -c.response * dipole))
            for c in channels
        ]
    whole = {order[0]: _widest([channels[index] for index in order], move)}
    moved: dict[tuple[int, Pixelisation], np.ndarray] = {}
    fillers: dict[tuple[Pixelisation, int], Filler] = {}
    for index in order[1:]:
        channel, earlier = channels[index], list(whole)
        if channel.observed is None:
            whole[index] = channel.levelled(channel.maps) if levelling else channel.maps
            continue
        for other in earlier:
            if (other, channel.pixels) not in moved:
                pair = channels[other].pixels, channel.pixels
                moved[other, channel.pixels] = move(whole[other], *pair)
        sources = [moved[other, channel.pixels] for other in earlier]
        if fitted is None:
            responses = [channels[other].response for other in earlier]
            plan.weights[:, index, earlier] = _fitted_weights(
                channel, sources, responses
            )
        kinds = {1: [0], 2: [1, 1], 3: [0, 1, 1]}[len(channel.maps)]
        guess = np.zeros_like(channel.maps)
        for other, maps in zip(earlier, sources, strict=True):
            guess += plan.weights[kinds, index, other, None] * maps
        key = channel.pixels, hash(np.packbits(channel.observed).tobytes())
        if key not in fillers:  # channels of one footprint come one after another
            fillers = {key: Filler(channel.pixels, channel.observed)}
        rest = np.where(channel.observed, channel.maps, 0) - guess
        rest = fillers[key].diffuse(channel.levelled(rest) if levelling else rest)
        whole[index] = guess + move.rounded(rest, fillers[key], channel.pixels)
    for index, c in enumerate(channels if dipole.any() and not levelling else ()):
        whole[index] = plus_dipole(whole[index], c.pixels, c.response * dipole)
    return [whole[index] for index in range(n)], plan
