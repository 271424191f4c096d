"""Measuring the auto and cross spectra of a pipeline's outputs."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline

from .._checks import (
    check_choice,
    check_flag,
    check_integer,
    check_number,
    in_unit,
    warn,
)
from .._estimators.base import preserved_name
from .._estimators.fitted import Fitted
from .._masks.apodising import apodised
from .._masks.bandpowers import WeightedSky
from .._masks.spectra import Bins, CutSky
from .._skies import SkiesLike
from .._sphere import harmonics
from .._typing import RandomState
from ..datasets._sky import seed_from
from ..model_selection._resampling import own_noise
from ..noise._models import drawn
from ._binned import Bandpowers, Tracer
from ._spectra import bin_members


class _Outputs:
    """The chosen outputs of several pipelines that were fitted on the same maps."""

    def __init__(
        self, given: Pipeline | Mapping[str, Pipeline], names: Sequence[str] | None
    ) -> None:
        pairs = given.items() if isinstance(given, Mapping) else [("", given)]
        places: dict[str, tuple[Fitted, int]] = {}
        for label, pipeline in pairs:
            fitted = Fitted(pipeline)
            own = fitted.frame.names
            if fitted.weights.one_map:
                own = (label or preserved_name(fitted.last),)
            if places.keys() & set(own):
                own = tuple(f"{label} {name}" for name in own)
            places |= {name: (fitted, index) for index, name in enumerate(own)}
        chosen = [names] if isinstance(names, str) else names or places
        self.places = {n: places[check_choice("maps", n, places)] for n in chosen}
        forms = {
            (f.frame.pixels, f.frame.lmax, f.frame.fields, f.frame.labels.coordinates)
            for f, _ in self.places.values()
        }
        if len(forms) != 1:
            raise ValueError(
                "Give one pipeline, or a dict of pipelines whose outputs have the same "
                "pixels, coordinates, lmax and fields."
            )
        self.first = next(iter(self.places.values()))[0]

    def observed(self) -> np.ndarray:
        kept = np.ones(self.first.frame.pixels.n_pix, bool)
        for fitted, index in self.places.values():
            weights = fitted.weights
            kept &= fitted.frame.mask.valid(weights.beam().shape[1], weights.needed)[
                index
            ]
        return kept

    def tracers(self, pixel_window: bool) -> dict[str, Tracer]:
        frame, found = self.first.frame, {}
        window = frame.pixels.window(frame.lmax) if pixel_window else 1
        for name, (fitted, index) in self.places.items():
            beam, instrument = fitted.weights.beam()[:, index], fitted.frame.instrument
            band = None
            if instrument is not None and not fitted.weights.one_map:
                band = instrument.bandpasses[index]
                if band is None:
                    band = np.array([[instrument.frequencies[index]], [1]])
            found[name] = Tracer(beam * window, band)
        return found

    def alms(self, X: SkiesLike, entered: bool = False) -> np.ndarray:
        """Return (sky, map, field, coefficient), with no monopole or dipole."""
        found = {}
        for fitted in dict.fromkeys(fitted for fitted, _ in self.places.values()):
            skies = fitted.needlets.transform(X if entered else fitted.entering(X))
            workers = fitted.workers
            found[fitted] = np.array(
                [fitted.weights.apply(sky, workers) for sky in skies.each(workers)]
            )
        alms = np.stack([found[f][:, :, i] for f, i in self.places.values()], axis=1)
        lmax = self.first.frame.lmax
        return harmonics.filtered(alms, lmax, np.arange(lmax + 1) >= 2)


def bandpowers(
    pipeline: Pipeline | Mapping[str, Pipeline],
    X: SkiesLike,
    *,
    maps: Sequence[str] | None = None,
    bins: int | ArrayLike = 16,
    mask: ArrayLike | None = None,
    apodisation: float = 0,
    purify: bool = False,
    noise_draws: int = 0,
    pixel_window: bool = False,
    random_state: RandomState = None,
) -> Bandpowers:
    """Return every auto and cross spectrum of the outputs, free of beams and mask.

    Parameters
    ----------
    pipeline : Pipeline, or dict of str to Pipeline
        Fitted. Several, such as `ComponentUnion.pipelines_`, are crossed.
    X : array-like or Sky
        One sky as it enters the pipeline. Or several splits of it with independent
        noise: then only different splits are multiplied, which leaves out the noise.
    maps : sequence of str, optional
        The names of the channels and components to take. The default is all. They share
        one mask, which holds only the sky on which all of them are valid.
    bins : int or sequence of int, default=16
        A width, or the edges. Keep bins wider than about 1/f_sky.
    mask : array-like, optional
        Further weights from 0 to 1.
    apodisation : float, default=0
        The width, in degrees, over which the mask rises from zero (NaMaster's "C1").
    purify : bool, default=False
        Keep E out of B. That needs a smooth mask, and adds variance at the lowest ℓ.
    noise_draws : int, default=0
        Subtract the mean spectra of so many draws from the pipeline's noise model.
    pixel_window : bool, default=False
        Whether to undo the window of the output's pixels, which real maps have.
    random_state : int, Generator or RandomState, optional

    Examples
    --------
    >>> from gilc_sklearn import Instrument, make_ilc
    >>> from gilc_sklearn.datasets import make_sky
    >>> from gilc_sklearn.results import bandpowers
    >>> planck = Instrument.preset("planck_bluebook")
    >>> sky = make_sky(planck, nside=16, fields="TEB", random_state=0).total
    >>> found = bandpowers(make_ilc(planck, fields="TEB").fit(sky), sky, bins=10)
    >>> found.spectrum("TE").shape, found.covariance(["TT", "TE"]).shape
    ((3,), (6, 6))
    """
    outputs = _Outputs(pipeline, maps)
    fitted, frame = outputs.first, outputs.first.frame
    binning = Bins(members := bin_members(bins, frame.lmax))
    width = check_number("apodisation", in_unit("apodisation", apodisation, "deg"))
    if width > 90:
        raise ValueError(f"apodisation is in degrees, and {width:g} is too wide.")
    n_draws = check_integer("noise_draws", noise_draws, 0)
    tracers = outputs.tracers(check_flag("pixel_window", pixel_window))
    models = own_noise(fitted) if n_draws else []
    n_splits = len(frame.view(fitted.entering(X)))
    if n_draws and n_splits > 1:
        raise ValueError("Splits leave out the noise already, so drop noise_draws.")
    weights = 1.0 * outputs.observed()
    if mask is not None:
        source, values = frame.placement.weights(mask, "mask")
        weights *= source.resample(values, frame.pixels)
    if not weights.any():
        raise ValueError("The mask leaves no observed sky. In it, 1 means kept.")
    is_sharp = np.isin(weights, (0, 1)).all() and not (width or weights.all())
    if check_flag("purify", purify) and is_sharp:
        raise ValueError("purify needs a smooth mask. Set apodisation, such as 10.")
    weights = apodised(frame.pixels, weights, np.radians(width))
    if members.sum(axis=1).max() * frame.pixels.mean(weights > 0) < 0.5:
        warn("The bins are narrower than this mask can resolve. Widen them.")
    cut = CutSky(frame.pixels, weights, frame.lmax, fitted.workers.threads)
    sky = WeightedSky(cut, frame.fields, purify)

    def masked(alms: np.ndarray) -> np.ndarray:
        return np.array([np.concatenate(list(map(sky.cut, each))) for each in alms])

    def binned(alms: np.ndarray) -> np.ndarray:
        spectra = harmonics.cross_spectra(alms, frame.lmax)
        return np.tensordot(binning.averages, spectra, 1)

    splits = masked(outputs.alms(X))
    total = binned(splits.mean(axis=0))
    # Taking the splits' scatter off their mean leaves just the products across splits.
    scatters = map(binned, splits - splits.mean(axis=0))
    noise = np.sum([*scatters], axis=0) / max(n_splits * (n_splits - 1), 1)
    rng = np.random.default_rng(seed_from("random_state", random_state))
    for _ in range(n_draws):
        draw = frame.as_input(drawn(models, frame, rng))
        noise += binned(masked(outputs.alms(draw, entered=True))[0]) / n_draws
    return Bandpowers(sky, binning, tracers, total, noise, n_draws + n_splits - 1)
