"""Predicting a channel from others, with just the CMB that it should hold."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._algebra.filters import constrained_filter
from .._pixels import Pixelisation
from .._skies.layout import Layout
from .._sphere import harmonics
from .dipoles import fit_dipole, plus_dipole
from .filtering import Filtering, fading, without_modes, without_seen_modes
from .inpainting import Filler

_KINDS = {1: [0], 2: [1, 1], 3: [0, 1, 1]}  # the row of weights for each field
_SAMPLE = 50_000  # pixels that the weights are fitted on


@dataclass(frozen=True, eq=False)
class Completion:
    order: np.ndarray  # of the channels, widest footprint first
    weights: np.ndarray  # (I or polarisation, channel, channel it is predicted from)
    # The beams differ, so the prediction also takes one channel's a_ℓm times a function
    # of ℓ, which gives it just the CMB that it should have. Older files have none.
    references: np.ndarray | None = None  # (channel,)
    corrections: np.ndarray | None = None  # (field, channel, ℓ)
    # What each channel's T_ℓ acted on: 0 is the whole sky, 1 its observed part, and 2
    # that part cut off at lmax, as a pass through a_ℓm leaves it.
    masked_first: np.ndarray | None = None

    def responses(self) -> np.ndarray:
        """Return each prediction's response to each source: (field, n, n, ℓ)."""
        assert self.references is not None
        assert self.corrections is not None
        is_reference = np.eye(self.order.size)[self.references, :, None]
        weights = self.weights[_KINDS[len(self.corrections)], ..., None]
        return weights + is_reference * self.corrections[:, :, None]


@dataclass(frozen=True, eq=False)
class Channel:
    maps: np.ndarray  # (Stokes, pixel), ring by ring
    pixels: Pixelisation
    observed: np.ndarray | None
    dipole_region: np.ndarray | None
    response: float  # to the CMB
    beam: np.ndarray  # (field, ℓ)
    clarity: float  # see `cmb_clarity`

    def levelled(self, maps: np.ndarray) -> np.ndarray:
        """Return maps less the dipole that they have in this channel's region."""
        fit = fit_dipole(maps[0], self.pixels, self.dipole_region)
        return plus_dipole(maps, self.pixels, -fit)


@dataclass(frozen=True)
class Mover:
    layout: Layout
    lmax: int
    threads: int
    rounds_edges: bool  # worth two transforms only where maps change their pixels

    def analysed(self, maps: np.ndarray, pixels: Pixelisation) -> np.ndarray:
        """Return a_ℓm up to lmax, with zeros beyond the pixels' reach."""
        reach = min(self.lmax, pixels.safe_lmax)
        size = harmonics.n_coefficients(self.lmax, pixels.sector.fold)
        alm = np.zeros((len(maps), size), complex)
        alm[:, harmonics.lower_part(alm, self.lmax, reach)] = pixels.analyse(
            maps, reach, self.layout.n_iter, self.threads
        )
        return alm

    def filtered(
        self, alm: np.ndarray, pixels: Pixelisation, response: np.ndarray
    ) -> np.ndarray:
        reach = min(self.lmax, pixels.safe_lmax)
        part = harmonics.filtered(alm, self.lmax, response[..., : reach + 1])
        return pixels.synthesise(np.ascontiguousarray(part), reach, self.threads)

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


def _fitted_weights(
    channel: Channel, sources: list[np.ndarray], responses: list[float]
) -> np.ndarray:
    """Return, for I and for polarisation, the best prediction that keeps the CMB."""
    seen = np.arange(channel.pixels.n_pix)
    seen = seen if channel.observed is None else seen[channel.observed]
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


@dataclass
class Predictor:
    """Predicts channels from those that are already whole."""

    channels: Sequence[Channel]
    plan: Completion
    fitting: bool
    move: Mover
    filtering: Filtering | None
    whole: dict[int, np.ndarray]
    _moved: dict[tuple[int, Pixelisation], np.ndarray] = field(default_factory=dict)
    _alms: dict[int, np.ndarray] = field(default_factory=dict)
    _orders: dict[int, int] = field(default_factory=dict)
    _filler: dict[tuple[Pixelisation, int], Filler] = field(default_factory=dict)

    def _source(self, index: int, pixels: Pixelisation) -> np.ndarray:
        if (index, pixels) not in self._moved:
            own = self.channels[index].pixels
            self._moved[index, pixels] = self.move(self.whole[index], own, pixels)
        return self._moved[index, pixels]

    def _from_reference(self, index: int, response: np.ndarray) -> np.ndarray | float:
        """Return the reference channel times a function of ℓ, in a channel's pixels."""
        if self.plan.references is None or np.abs(response).max() < 1e-9:
            return 0.0
        if (other := int(self.plan.references[index])) not in self._alms:
            own = self.channels[other].pixels
            self._alms[other] = self.move.analysed(self.whole[other], own)
        return self.move.filtered(
            self._alms[other], self.channels[index].pixels, response
        )

    def _fit(self, index: int, earlier: list[int], sources: list[np.ndarray]) -> None:
        channel, plan = self.channels[index], self.plan
        assert plan.references is not None
        assert plan.corrections is not None
        others = [self.channels[other] for other in earlier]
        best = int(np.argmax([c.clarity for c in others]))
        plan.references[index], known = earlier[best], others[best].beam
        wanted = channel.beam * fading(known, channel.beam)
        scale = np.divide(
            1,
            others[best].response * known,
            out=np.zeros_like(known),
            where=known * channel.beam > 0,
        )
        # What gives each source the CMB at this channel's beam. Without it the weights
        # would grow large to make up for the beams.
        lacking = np.array([c.response * (wanted - c.beam) * scale for c in others])
        matched = [
            self._as_given(index, maps + self._from_reference(index, response))[0]
            for maps, response in zip(sources, lacking, strict=True)
        ]
        weights = _fitted_weights(channel, matched, [c.response for c in others])
        plan.weights[:, index, earlier] = weights
        plan.corrections[:, index] = np.einsum(
            "fs,sfl->fl", weights[_KINDS[len(known)]], lacking
        )

    def _as_given(self, index: int, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return maps under a channel's filter, and as far as that is made up."""
        filtering, move, pixels = self.filtering, self.move, self.channels[index].pixels
        if filtering is None or filtering.keepers[index]:
            return maps, maps
        given = filled = maps
        if not np.array_equal(filtering.passed[index], filtering.kept):
            passed, made_up = (
                filtering.relative(each[index]) - 1
                for each in (filtering.passed, filtering.filled)
            )
            alm = move.analysed(maps, pixels)
            filled = maps + move.filtered(alm, pixels, made_up)
            first = (
                0 if self.plan.masked_first is None else self.plan.masked_first[index]
            )
            if first:
                alm = move.analysed(maps * self.channels[index].observed, pixels)
            given = (first < 2) * maps + move.filtered(
                alm, pixels, passed + (first == 2)
            )
        cut = filtering.cuts[index]
        return without_modes(given, pixels, cut), filled

    def _rest(
        self, index: int, earlier: list[int], sources: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what the prediction leaves of a channel, and the prediction."""
        maps = self.channels[index].maps
        guess, kinds = np.zeros_like(maps), _KINDS[len(maps)]
        for other, source in zip(earlier, sources, strict=True):
            guess += self.plan.weights[kinds, index, other, None] * source
        if self.plan.corrections is not None:
            guess += self._from_reference(index, self.plan.corrections[:, index])
        given, filled = self._as_given(index, guess)
        return maps - given, filled

    def _fit_in_either_order(
        self, index: int, earlier: list[int], sources: list[np.ndarray]
    ) -> None:
        """Fit, with the mask before or after any T_ℓ, whichever leaves the least."""
        filtering, seen, first = (
            self.filtering,
            self.channels[index].observed,
            self.plan.masked_first,
        )
        if not (
            filtering is None
            or seen is None
            or first is None
            or np.array_equal(filtering.passed[index], filtering.kept)
        ):
            if (key := hash(np.packbits(seen).tobytes())) not in self._orders:
                misfits = []
                for first[index] in range(3):
                    self._fit(index, earlier, sources)
                    misfits.append(
                        self._rest(index, earlier, sources)[0][:, seen].var()
                    )
                self._orders[key] = int(np.argmin(misfits))
            first[index] = self._orders[key]  # one footprint is one survey
        self._fit(index, earlier, sources)

    def completed(self, index: int, earlier: list[int], levelling: bool) -> np.ndarray:
        channel = self.channels[index]
        pixels, observed = channel.pixels, channel.observed
        sources = [self._source(other, pixels) for other in earlier]
        if self.fitting:
            self._fit_in_either_order(index, earlier, sources)
        rest, filled = self._rest(index, earlier, sources)
        filtering = self.filtering
        cut = (
            filtering.cuts[index]
            if filtering and not filtering.keepers[index]
            else None
        )
        rest = channel.levelled(rest) if levelling else rest
        if observed is None:
            # Cut again, so that a cut which is stated too wide does no harm.
            return filled + without_modes(rest, pixels, cut)
        if cut:
            rest = without_seen_modes(rest, pixels, cut, observed)
        key = pixels, hash(np.packbits(observed).tobytes())
        if key not in self._filler:  # channels of one footprint come one after another
            self._filler = {key: Filler.of(pixels, observed)}
        filler = self._filler[key]
        return filled + self.move.rounded(filler.diffuse(rest), filler, pixels)
