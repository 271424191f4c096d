"""Models of the noise, or of a nuisance signal, for `SignalSubspaceRank`.

Every model is in the instrument's units, and passes through the same beams, needlet
windows and mask as the data. A list of models stands for their sum.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ._checks import check_flag, float_array, per_channel
from ._needlets.analysis import bad_ring_pixels, check_layout, each_alms
from ._needlets.frame import Frame
from ._needlets.moments import local_covariances
from ._needlets.noise import (
    NoiseModel,
    Request,
    Seen,
    depth_spectra,
    from_spectra,
    from_variances,
)
from ._skies import Skies
from ._sphere import pixels
from ._sphere.harmonics import power_spectrum

__all__ = ["HalfDifference", "Simulations", "Spectra", "Variance", "White"]


def _observed_maps(frame: Frame, maps: Any, fields: str, name: str) -> list[np.ndarray]:
    """Return a positive RING map for each channel, with zeros behind the mask."""
    skies = Skies(maps, fields, name)
    if not skies.single:
        raise ValueError(f"{name} must be one sky, in the form of X.")
    check_layout(frame, skies)
    result = []
    for label, values, nside in zip(frame.names, skies[0], skies.nsides, strict=True):
        bad, observed = bad_ring_pixels(values, frame.nest), frame.observed(nside)
        ring = np.array(np.ma.getdata(values), dtype=float)
        ring = pixels.to_ring(ring) if frame.nest else ring
        usable = (
            (ring > 0).all(axis=0) if bad is None else (ring > 0).all(axis=0) & ~bad
        )
        if count := np.count_nonzero(
            ~usable if observed is None else ~usable & observed
        ):
            raise ValueError(
                f"{name} is not positive and finite in {count} unmasked pixels of "
                f"channel {label}. Cover them with the mask= of NeedletTransform."
            )
        result.append(ring if observed is None else np.where(observed, ring, 0))
    return result


@dataclass(frozen=True, eq=False)
class White(NoiseModel):
    """Noise that is independent between pixels and between channels.

    Parameters
    ----------
    depths : array-like, optional
        In the instrument's units · arcmin, with √2 times as much in polarisation.
        The default is the instrument's own depths.
    hits : array-like, optional
        One hit map, or one for each channel, at the maps' nside and ordering. The
        variance goes as 1 / hits, and a pixel with the mean hits of the unmasked sky
        has the given depth.
    smoothed : bool or one for each channel, default=False
        True if the noise was smoothed by the beams along with the sky, as in maps
        released at a common resolution. Not together with `hits`: use `Simulations`.

    Examples
    --------
    >>> from gilc_sklearn import SignalSubspaceRank
    >>> from gilc_sklearn.noise import White
    >>> step = SignalSubspaceRank(noise=White([180, 177, 179]))
    """

    depths: Any = None
    _: KW_ONLY
    hits: Any = None
    smoothed: Any = False

    def _see(self, request: Request) -> Seen:
        frame = request.frame
        spectra = depth_spectra(frame, self.depths)
        if spectra is None:
            raise ValueError("White needs depths, since the instrument has none.")
        flags = per_channel("smoothed", self.smoothed, frame.n_channels)
        smoothed = np.array([[check_flag("smoothed", flag)] for flag in flags])
        if self.hits is None:
            return from_spectra(
                request, spectra * np.where(smoothed, frame.beams**2, 1)
            )
        if smoothed.any():
            raise ValueError("For smoothed noise with hits, use Simulations.")
        shared = np.ndim(self.hits[0]) == 0
        hits = [self.hits] * frame.n_channels if shared else self.hits
        variances = []
        for channel, counts in enumerate(_observed_maps(frame, hits, "T", "hits")):
            mean = counts.sum() / np.count_nonzero(counts)
            ratio = np.divide(mean, counts, out=counts, where=counts > 0)
            variances.append(ratio * spectra[:, channel, :1])
        return from_variances(request, variances)


@dataclass(frozen=True, eq=False)
class Variance(NoiseModel):
    """White noise with a variance in each pixel.

    Parameters
    ----------
    maps : array-like
        In the form of one sky, and in the square of the instrument's units. With
        polarisation, the variances of Q and U are averaged.
    """

    maps: Any

    def _see(self, request: Request) -> Seen:
        frame = request.frame
        variances = _observed_maps(frame, self.maps, frame.fields, "The variance")
        for variance in variances:
            variance *= 4 * np.pi / variance.shape[-1]
            if frame.fields != "T":
                variance[-2:] = variance[-2:].mean(axis=0)
        return from_variances(request, variances)


@dataclass(frozen=True, eq=False)
class Spectra(NoiseModel):
    """A statistically isotropic signal: 1/f noise, correlated noise, or the CIB.

    Parameters
    ----------
    cl : array-like
        C_ℓ from ℓ = 0 to at least lmax, as (n_channels, n_ell), or with the cross
        spectra as (n_channels, n_channels, n_ell). With polarisation, add a first
        axis with one entry for each field.
    apply_beams : bool, optional
        Whether `cl` has yet to be multiplied by the beams. By default it has for a
        `nuisance`, which is on the sky, and has not for `noise`.

    Examples
    --------
    >>> import numpy as np
    >>> from gilc_sklearn.noise import Spectra
    >>> ell = np.arange(513)
    >>> white = (np.array([[35], [21], [2.6]]) * np.pi / 10800) ** 2
    >>> one_over_f = Spectra(white * (1 + 50 / np.maximum(ell, 1)))
    """

    cl: Any
    _: KW_ONLY
    apply_beams: bool | None = None

    def _see(self, request: Request) -> Seen:
        frame, cl = request.frame, float_array("cl", self.cl)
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
        if request.on_sky if self.apply_beams is None else self.apply_beams:
            cl = (
                cl
                * frame.beams
                * (frame.beams[:, None] if cl.ndim == 4 else frame.beams)
            )
        return from_spectra(request, cl)


def _from_realisations(request: Request, realisations: Iterator[np.ndarray]) -> Seen:
    spectra = []

    def watched() -> Iterator[np.ndarray]:
        for alms in realisations:
            spectra.append(power_spectrum(alms, request.frame.lmax))
            yield alms

    matrices = local_covariances(
        request.frame, watched(), request.tilings, np.dtype(float), request.workers
    )
    return Seen(matrices, np.mean(spectra, axis=0) / request.frame.sky_fraction)


@dataclass(frozen=True, eq=False)
class Simulations(NoiseModel):
    """Realisations, whose local covariances are measured as the data's are.

    Parameters
    ----------
    skies : array-like or a lazy set of skies
        One or more, in the form of X. They are read one at a time.
    """

    skies: Any

    def _see(self, request: Request) -> Seen:
        skies = Skies(self.skies, request.frame.fields, "the simulations")
        return _from_realisations(
            request, each_alms(request.frame, skies, request.workers)
        )


@dataclass(frozen=True, eq=False)
class HalfDifference(NoiseModel):
    """The noise of the mean of two halves of a survey, from half their difference.

    Parameters
    ----------
    first, second : array-like
        Each one sky in the form of X, with the same signal and independent noise.
    """

    first: Any
    second: Any

    def _see(self, request: Request) -> Seen:
        first, second = (
            each_alms(
                request.frame, Skies(half, request.frame.fields, name), request.workers
            )
            for half, name in ((self.first, "first"), (self.second, "second"))
        )
        differences = ((a - b) / 2 for a, b in zip(first, second, strict=True))
        return _from_realisations(request, differences)
