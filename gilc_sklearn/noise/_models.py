"""The public models, each of which says what covariances it would give."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_flag, float_array, per_channel
from .._needlets.analysis import each_alms
from .._needlets.frame import Frame
from .._needlets.white_noise import depth_spectra
from .._pixels import Rotated
from .._skies import SkiesLike, Sky, SkyLike
from .._skies.maps import Map, for_caches, is_several
from .._typing import PerChannel
from ._drawing import Maps, in_rings, isotropic, reshuffled, white
from ._expected import (
    Request,
    Seen,
    from_realisations,
    from_spectra,
    from_variances,
)
from ._restored import with_restored_modes

Hits: TypeAlias = Any  # one map, or a map or None for each channel


class NoiseModel(ABC):
    @abstractmethod
    def _see(self, request: Request, on_sky: bool) -> Seen: ...

    @abstractmethod
    def _draw(self, frame: Frame, rng: np.random.Generator, on_sky: bool) -> Maps: ...

    @abstractmethod
    def _check(self, frame: Frame) -> None: ...

    def __getstate__(self) -> dict[str, object]:
        return for_caches(vars(self))


def see(models: Sequence[NoiseModel], request: Request, on_sky: bool = False) -> Seen:
    """Return the covariances of the sum of models, which may lie `on_sky`."""
    parts = []
    for model in models:
        seen = model._see(request, on_sky)  # noqa: SLF001
        # Realisations are restored as the data are, and a signal needs no restoring.
        is_whole = on_sky or isinstance(model, Simulations | HalfDifference)
        parts.append(seen if is_whole else with_restored_modes(request, seen))
    return sum(parts[1:], parts[0])


def drawn(
    models: Sequence[NoiseModel],
    frame: Frame,
    rng: np.random.Generator,
    on_sky: bool = False,
) -> Maps:
    """Return a realisation of the sum of models."""
    parts = [model._draw(frame, rng, on_sky) for model in models]  # noqa: SLF001
    return [np.sum(maps, axis=0) for maps in zip(*parts, strict=True)]


def _observed_maps(
    frame: Frame, maps: SkyLike, fields: str, name: str, power: int
) -> list[np.ndarray]:
    """Return hits per steradian, or variances as C_ℓ, with zeros where masked.

    Neither depends on the pixels' size, so each is resampled to its channel's.
    """
    skies = frame.loose_view(maps, name, fields, power)
    if not skies.single:
        raise ValueError(f"{name} must be one sky, in the form of X.")
    result = []
    for channel, values in enumerate(skies[0]):
        given, pixels = skies.pixels[channel], frame.layout.pixels[channel]
        ring = Map(values, given).rings(0).clip(0) * given.areas() ** (power - 1)
        source = frame.layout.given[channel]
        if isinstance(source, Rotated) and source != pixels != given:
            given = replace(source, inner=given)  # its channel has left those axes
        if given != pixels.unrotated:
            ring = np.array(
                [given.resample_mask(m, pixels.unrotated) for m in ring], float
            )
        observed = frame.mask.seen_by(channel, pixels)
        seen = True if observed is None else observed
        if count := np.count_nonzero(seen & ~ring.all(axis=0)):
            if given.n_given < given.n_pix and given != pixels.unrotated:
                raise ValueError(
                    f"{name} is another cut-out than channel {frame.names[channel]}, "
                    f"and misses {count} of its pixels. Give one that covers the map."
                )
            raise ValueError(
                f"{name} is not positive and finite in {count} unmasked pixels of "
                f"channel {frame.names[channel]}. Cover them with the mask= of "
                "NeedletTransform."
            )
        result.append(ring * seen)
    return result


@dataclass(frozen=True, eq=False)
class PartOfHits:
    """A part of a survey's hits, whose depths still refer to the whole survey."""

    hits: Hits
    means: Sequence[float | None]  # per steradian, for each channel if it is known


def relative_variances(frame: Frame, hits: Hits) -> Maps:
    """Return each channel's mean hits over its hits, as one map."""
    means: Sequence[float | None] = [None] * frame.n_channels
    if isinstance(hits, PartOfHits):
        hits, means = hits.hits, hits.means
    each = (
        list(hits)
        if is_several(hits) or isinstance(hits, Sky)
        else [hits] * frame.n_channels
    )
    if len(each) != frame.n_channels:
        raise ValueError(
            f"hits has {len(each)} maps for {frame.n_channels} channels. Give one for "
            "all, or one for each, with None where the depth is even."
        )
    each = [np.ones(12) if counts is None else counts for counts in each]
    given = hits if isinstance(hits, Sky) else each
    ratios = []
    for channel, counts in enumerate(_observed_maps(frame, given, "T", "hits", 0)):
        mean = means[channel] or frame.layout.pixels[channel].mean(
            counts, counts[0] > 0
        )
        ratios.append(np.divide(mean, counts, out=counts, where=counts > 0))
    return ratios


@dataclass(frozen=True, eq=False)
class White(NoiseModel):
    """Noise that is independent between pixels and between channels.

    Parameters
    ----------
    depths : array-like, optional
        In the instrument's units · arcmin, with √2 times as much in polarisation.
        The default is the instrument's own depths.
    hits : array-like, optional
        One hit map, or one for each channel, in any pixels, with None for even noise.
        The variance goes as 1 / hits, and a pixel with the mean hits of the unmasked
        sky has the given depth.
    smoothed : bool or one for each channel, default=False
        True if the noise was smoothed by the beams along with the sky, as in maps
        released at a common resolution. Not together with `hits`: use `Simulations`.

    Examples
    --------
    >>> from gilc_sklearn import SignalSubspaceRank
    >>> from gilc_sklearn.noise import White
    >>> step = SignalSubspaceRank(noise=White([180, 177, 179]))
    """

    depths: ArrayLike | None = None
    _: KW_ONLY
    hits: Hits = None
    smoothed: PerChannel[bool] = False

    def _checked(self, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        spectra = depth_spectra(frame, self.depths)
        if spectra is None:
            raise ValueError("White needs depths, since the instrument has none.")
        flags = per_channel("smoothed", self.smoothed, frame.n_channels)
        smoothed = np.array([[check_flag("smoothed", flag)] for flag in flags])
        if smoothed.any() and self.hits is not None:
            raise ValueError("For smoothed noise with hits, use Simulations.")
        return spectra, smoothed

    def _check(self, frame: Frame) -> None:
        spectra, _ = self._checked(frame)
        if self.hits is not None:
            self._levels(frame, self.hits, spectra)

    def _see(self, request: Request, on_sky: bool) -> Seen:
        frame = request.frame
        spectra, smoothed = self._checked(frame)
        if self.hits is not None:
            return from_variances(request, self._levels(frame, self.hits, spectra))
        return from_spectra(
            request, spectra * np.where(smoothed, frame.beams.own**2, 1)
        )

    def _draw(self, frame: Frame, rng: np.random.Generator, on_sky: bool) -> Maps:
        spectra, smoothed = self._checked(frame)
        if self.hits is not None:
            return white(frame, self._levels(frame, self.hits, spectra), rng)
        maps = white(frame, list((spectra[..., :1] * ~smoothed).swapaxes(0, 1)), rng)
        if not smoothed.any():
            return maps
        smooth = isotropic(frame, spectra * smoothed * frame.beams.own**2, rng)
        return list(map(np.add, maps, smooth))

    @staticmethod
    def _levels(frame: Frame, hits: Hits, spectra: np.ndarray) -> Maps:
        ratios = relative_variances(frame, hits)
        return [ratio * spectra[:, c, :1] for c, ratio in enumerate(ratios)]


@dataclass(frozen=True, eq=False)
class Variance(NoiseModel):
    """White noise with a variance in each pixel.

    Parameters
    ----------
    maps : array-like
        In the form of one sky, and in the square of the instrument's units, as from
        `read_variance`. With polarisation, the variances of Q and U are averaged.
    """

    maps: SkyLike

    def _see(self, request: Request, on_sky: bool) -> Seen:
        return from_variances(request, self._levels(request.frame))

    def _draw(self, frame: Frame, rng: np.random.Generator, on_sky: bool) -> Maps:
        return white(frame, self._levels(frame), rng)

    def _check(self, frame: Frame) -> None:
        self._levels(frame)

    def _levels(self, frame: Frame) -> Maps:
        variances = _observed_maps(frame, self.maps, frame.fields, "The variance", 2)
        for variance in variances if frame.fields != "T" else ():
            variance[-2:] = variance[-2:].mean(axis=0)
        return variances


@dataclass(frozen=True, eq=False)
class Spectra(NoiseModel):
    """A statistically isotropic signal: 1/f noise, correlated noise, or the CIB.

    Parameters
    ----------
    cl : array-like
        C_ℓ from `lmin` to at least lmax, as (n_channels, n_ell), or with the cross
        spectra as (n_channels, n_channels, n_ell). With polarisation, add a first
        axis with one entry for each field.
    apply_beams : bool, optional
        Whether `cl` has yet to be multiplied by the beams. By default it has for a
        `nuisance`, which is on the sky, and has not for `noise`.
    lmin : int, default=0
        The multipole at which `cl` starts: 0, 1 or 2. Lower ones take its first value.
    hits : array-like, optional
        As in `White`. The spectra are then those of a pixel with the mean hits.

    Examples
    --------
    >>> import numpy as np
    >>> from gilc_sklearn.noise import Spectra
    >>> ell = np.arange(513)
    >>> white = (np.array([[35], [21], [2.6]]) * np.pi / 10800) ** 2
    >>> one_over_f = Spectra(white * (1 + 50 / np.maximum(ell, 1)))
    """

    cl: ArrayLike
    _: KW_ONLY
    apply_beams: bool | None = None
    lmin: int = 0
    hits: Hits = None

    def _see(self, request: Request, on_sky: bool) -> Seen:
        spectra = self._spectra(request.frame, on_sky)
        if self.hits is None:
            return from_spectra(request, spectra)
        return from_variances(
            request, relative_variances(request.frame, self.hits), spectra
        )

    def _draw(self, frame: Frame, rng: np.random.Generator, on_sky: bool) -> Maps:
        maps = isotropic(frame, self._spectra(frame, on_sky), rng)
        if self.hits is None:
            return maps
        ratios = relative_variances(frame, self.hits)
        return [m * np.sqrt(ratio) for m, ratio in zip(maps, ratios, strict=True)]

    def _check(self, frame: Frame) -> None:
        self._spectra(frame, False)
        if self.hits is not None:
            relative_variances(frame, self.hits)

    def _spectra(self, frame: Frame, on_sky: bool) -> np.ndarray:
        cl = float_array("cl", self.cl)
        if self.lmin not in (0, 1, 2):
            raise ValueError(f"lmin must be 0, 1 or 2, not {self.lmin!r}.")
        cl = (
            np.concatenate([cl[..., :1]] * int(self.lmin) + [cl], axis=-1)
            if cl.ndim
            else cl
        )
        cl = cl[None] if frame.fields == "T" else cl
        auto = (len(frame.fields), frame.n_channels)
        if cl.shape[:-1] not in (auto, (*auto, auto[1])) or cl.shape[-1] <= frame.lmax:
            first = "" if frame.fields == "T" else f"{auto[0]}, "
            raise ValueError(
                f"cl has the shape {np.shape(self.cl)}, but must be ({first}{auto[1]}, "
                f"n_ell) or ({first}{auto[1]}, {auto[1]}, n_ell), with n_ell above "
                f"lmax={frame.lmax}."
            )
        cl = cl[..., : frame.lmax + 1]
        if (np.einsum("fccl->fcl", cl) if cl.ndim == 4 else cl).min() < 0:
            raise ValueError("cl holds a negative auto spectrum.")
        if cl.ndim == 4 and not np.allclose(cl, cl.swapaxes(1, 2), atol=0):
            raise ValueError("cl must be symmetric in its two axes of channels.")
        if on_sky if self.apply_beams is None else self.apply_beams:
            beams = frame.beams.true()
            cl = cl * (beams[:, None] * beams[:, :, None] if cl.ndim == 4 else beams**2)
        return cl


@dataclass(frozen=True, eq=False)
class Simulations(NoiseModel):
    """Realisations, whose local covariances are measured as the data's are.

    Parameters
    ----------
    skies : array-like or a lazy set of skies
        One or more, in the form of X. They are read one at a time.
    """

    skies: SkiesLike

    def _check(self, frame: Frame) -> None:
        frame.view(self.skies, "the simulations")

    def _see(self, request: Request, on_sky: bool) -> Seen:
        skies = request.frame.view(self.skies, "the simulations")
        return from_realisations(
            request, each_alms(request.frame, skies, request.workers)
        )

    def _draw(self, frame: Frame, rng: np.random.Generator, on_sky: bool) -> Maps:
        skies = frame.view(self.skies, "the simulations")
        return in_rings(frame, skies[int(rng.integers(len(skies)))])


@dataclass(frozen=True, eq=False)
class HalfDifference(NoiseModel):
    """The noise of the mean of two halves of a survey, from half their difference.

    Parameters
    ----------
    first, second : array-like
        Each one sky in the form of X, with the same signal and independent noise.
    """

    first: SkyLike
    second: SkyLike

    def _check(self, frame: Frame) -> None:
        frame.view(self.first, "first")
        frame.view(self.second, "second")

    def _see(self, request: Request, on_sky: bool) -> Seen:
        first, second = (
            each_alms(request.frame, request.frame.view(half, name), request.workers)
            for half, name in ((self.first, "first"), (self.second, "second"))
        )
        differences = ((a - b) / 2 for a, b in zip(first, second, strict=True))
        return from_realisations(request, differences)

    def _draw(self, frame: Frame, rng: np.random.Generator, on_sky: bool) -> Maps:
        first, second = (frame.view(h, "A half")[0] for h in (self.first, self.second))
        halves = zip(in_rings(frame, first), in_rings(frame, second), strict=True)
        noise = []
        for channel, (a, b) in enumerate(halves):
            seen = frame.mask.seen_by(channel, frame.layout.pixels[channel])
            noise.append((a - b) / 2 * (1 if seen is None else seen))
        return reshuffled(frame, noise, rng)
