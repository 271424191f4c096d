"""The user's own foregrounds, under a new CMB and new noise."""

import copy
from collections.abc import Iterable
from typing import Self

import numpy as np
from sklearn.pipeline import Pipeline

from .._checks import check_choice, check_flag, check_integer, per_field
from .._estimators.fitted import Fitted
from .._instrument.instrument import Instrument
from .._instrument.mixing import names_cmb
from .._needlets.frame import Frame
from .._needlets.white_noise import depth_spectra
from .._pixels import Healpix
from .._skies import LazySkies, SkiesLike, Sky, shape_of
from .._sphere import harmonics
from .._typing import RandomState
from ..datasets._canvas import Canvas
from ..datasets._cosmos import cmb
from ..datasets._sky import seed_from
from ..noise._drawing import sky_maps
from ..noise._models import NoiseModel, White, drawn
from ..noise._whitening import noise_models
from ._own_foregrounds import foreground_settings, own_foregrounds

_PARTS = ("foregrounds", "cmb", "noise", "nuisance")


def _streams(seed: int) -> list[np.random.Generator]:
    # The offset keeps seed n apart from the sky that make_sky gives for it.
    return np.random.default_rng([seed, 1]).spawn(3)


def drawn_cmb(frame: Frame, instrument: Instrument, seed: int) -> np.ndarray:
    """Return a CMB's a_ℓm, at each channel's own beam."""
    fold = frame.pixels.sector.fold
    draw = cmb(
        Canvas(instrument, Healpix(1), frame.lmax, frame.fields, seed, 0, fold=fold)
    )
    alms = np.stack(list(map(draw, range(frame.n_channels))), axis=1)
    return harmonics.filtered(alms, frame.lmax, frame.beams.true())


def own_noise(fitted: Fitted) -> list[NoiseModel]:
    """Return the models from which a pipeline's noise is drawn."""
    models = noise_models("noise", foreground_settings(fitted).noise)
    if not models and depth_spectra(fitted.frame) is None:
        raise ValueError(
            "Resampling needs a noise model. Give the Instrument depths, or the "
            "pipeline a noise=, and fit again."
        )
    return models or [White()]


class ResampledSkies(LazySkies[int]):
    """A lazy set of skies with your own foregrounds, and a new CMB and new noise each.

    The foregrounds are those that the pipeline recovers with unit gains, back at each
    channel's own beam. The noise and any nuisance are drawn from the pipeline's
    models. The skies have the pixels and the masks of X, and scikit-learn splits them
    like an array.

    Parameters
    ----------
    pipeline : Pipeline
        From `make_gilc` or `make_ilc`, with an `Instrument`, and fitted on X.
    X : array-like or Sky
        One sky.
    seeds : sequence of int
        One for each new sky.
    faint_modes : bool, default=False
        Also keep the modes below the threshold, each with its signal's power, as
        `uncertainty` does. Without them a search favours high thresholds; with them it
        relies more on the noise model.

    Examples
    --------
    >>> from gilc_sklearn import Instrument, make_gilc
    >>> from gilc_sklearn.datasets import make_sky
    >>> from gilc_sklearn.model_selection import ResampledSkies
    >>> wmap = Instrument.preset("wmap")
    >>> maps = make_sky(wmap, nside=16, random_state=0).total
    >>> X = ResampledSkies(make_gilc(wmap).fit(maps), maps, seeds=range(4))
    >>> X.component("foregrounds")
    ResampledSkies(shape=(4, 5, 3072))
    """

    def __init__(
        self,
        pipeline: Pipeline,
        X: SkiesLike,
        seeds: Iterable[int],
        *,
        faint_modes: bool = False,
    ) -> None:
        if not np.iterable(seeds):
            raise ValueError(
                f"seeds must list one integer for each sky: range({seeds})."
            )
        self._recipes = tuple(check_integer("Each seed", seed, 0) for seed in seeds)
        if (fitted := Fitted(pipeline)).users_steps:
            raise ValueError(
                "Resampled skies are like those that enter NeedletTransform. Pass the "
                "pipeline from that step on, with the maps that enter it."
            )
        self._frame = frame = fitted.frame
        if frame.instrument is None:
            raise ValueError(
                "Resampling draws a CMB in the maps' units, so the pipeline needs an "
                "Instrument. Give it one, and fit again."
            )
        self._instrument = frame.instrument
        settings = foreground_settings(fitted)
        self._noise = own_noise(fitted)
        self._foregrounds = own_foregrounds(
            fitted, X, check_flag("faint_modes", faint_modes)
        )
        self._nuisances = per_field("nuisance", settings.nuisance, frame.fields, None)
        cancelled = per_field("deproject", settings.deproject, frame.fields, "cmb")
        # A CMB that is neither cancelled nor a nuisance is among the foregrounds.
        self._has_cmb = [
            names_cmb(list(pair), frame.instrument.response("cmb"))
            for pair in zip(cancelled, self._nuisances, strict=True)
        ]
        self._parts: tuple[str, ...] = _PARTS
        self._sky_shape = shape_of(X)[-2 if frame.fields == "T" else -3 :]

    def component(self, *names: str) -> Self:
        """Return the same skies with only the named parts.

        They are ``"foregrounds"``, ``"cmb"``, ``"noise"`` and ``"nuisance"``.
        """
        chosen = copy.copy(self)
        chosen._parts = tuple(check_choice("component", n, _PARTS) for n in names)  # noqa: SLF001
        return chosen

    def _cmb(self, recipe: int) -> np.ndarray:
        seed = int(_streams(recipe)[0].integers(2**62))
        alms = drawn_cmb(self._frame, self._instrument, seed)
        return alms * np.reshape(self._has_cmb, (-1, 1, 1))

    def _nuisance(self, rng: np.random.Generator) -> np.ndarray:
        frame, alms = self._frame, np.zeros(self._foregrounds.shape, complex)
        for field, given in enumerate(self._nuisances):
            listed = given if isinstance(given, list | tuple) else [given]
            if models := [m for m in listed if not isinstance(m, str | None)]:
                for channel, maps in enumerate(drawn(models, frame, rng, on_sky=True)):
                    pixels = frame.layout.pixels[channel]
                    lmax = min(frame.lmax, pixels.safe_lmax)
                    part = harmonics.lower_part(alms, frame.lmax, lmax)
                    alms[field, channel, part] = pixels.analyse(maps, lmax)[field]
        return alms

    def _load(self, recipe: int) -> np.ndarray | Sky:
        frame, streams = self._frame, _streams(recipe)
        alms = np.zeros(self._foregrounds.shape, complex)
        if "foregrounds" in self._parts:
            alms += self._foregrounds
        if "cmb" in self._parts:
            alms += self._cmb(recipe)
        if "nuisance" in self._parts:
            alms += self._nuisance(streams[1])
        if self._parts == ("noise",):
            return frame.as_input(drawn(self._noise, frame, streams[2]))
        maps = sky_maps(frame, alms)
        if "noise" in self._parts:
            maps = list(map(np.add, maps, drawn(self._noise, frame, streams[2])))
        return frame.as_input(maps)


def cmb_of(skies: ResampledSkies, index: int) -> np.ndarray:
    """Return the a_ℓm of one sky's CMB, at each channel's own beam."""
    return skies._cmb(skies._recipes[index])  # noqa: SLF001


def foregrounds_of(skies: ResampledSkies) -> np.ndarray:
    """The same for the foregrounds, which all the skies share."""
    return skies._foregrounds  # noqa: SLF001


def seeds_from(random_state: RandomState, count: int) -> range:
    first = seed_from("random_state", random_state) * 2**20
    return range(first, first + count)
