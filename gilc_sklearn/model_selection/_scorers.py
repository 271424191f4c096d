"""Scorers for the `scoring=` of scikit-learn's searches."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline

from .._checks import check_choice, is_number, suggestion
from .._estimators.scores import noise_variances, required
from .._pixels import Healpix, Wedge, finest
from .._skies import SkiesLike
from .._sphere.harmonics import filtered
from ..datasets import SimulatedSkies, make_sky
from ..noise._drawing import sky_maps
from ..noise._models import White, drawn
from ._probe import Probe
from ._resampling import ResampledSkies, drawn_cmb

_QUANTITIES = ("error", "noise", "cmb", "sz", "loss")
_STAND_IN_SEED = 11031166  # arbitrary, but every candidate must meet the same sky


def _component(name: str, X: SkiesLike, probe: Probe) -> SkiesLike:
    if isinstance(X, SimulatedSkies) or (
        isinstance(X, ResampledSkies) and name != "sz"
    ):
        return probe.entering(X.component(name))
    frame, instrument = probe.frame, probe.frame.instrument
    if instrument is None or (name == "noise" and instrument.depths is None):
        raise ValueError(
            f"To score {name!r}, give NeedletTransform an Instrument with depths, or "
            "pass the true components to error_budget."
        )
    pixels = finest(frame.layout.pixels)
    if (
        set(frame.layout.pixels) == {pixels}
        and isinstance(pixels, Healpix)
        and not frame.beams.filtering
    ):
        if frame.beams.gains is not None:
            instrument = replace(instrument, beams=tuple(frame.beams.true()[0]))
        sky = make_sky(
            instrument,
            pixels.nside,
            lmax=frame.lmax,
            fields=frame.fields,
            random_state=_STAND_IN_SEED,
        )
        return pixels.from_rings(getattr(sky, name))
    if name == "noise":
        return frame.as_input(
            drawn([White()], frame, np.random.default_rng(_STAND_IN_SEED))
        )
    if name == "cmb" and isinstance(pixels, Wedge):  # which spares a whole sphere
        alms = drawn_cmb(frame, instrument, _STAND_IN_SEED)
        return frame.as_input(sky_maps(frame, alms))
    # Drawn with no beams, to be given those that the fit allows for, in any pixels.
    fine = Healpix.resolving(frame.lmax - 1)
    sky = make_sky(
        replace(instrument, beams=0.0, transfers=None, mode_cuts=None),  # type: ignore[arg-type]
        fine.nside,
        lmax=frame.lmax,
        fields=frame.fields,
        random_state=_STAND_IN_SEED,
    )
    stokes = getattr(sky, name).reshape(frame.n_channels, -1, fine.n_pix)
    alms = np.stack([fine.analyse(maps, frame.lmax) for maps in stokes], axis=1)
    alms = filtered(alms, frame.lmax, frame.beams.true())
    if isinstance(pixels, Wedge):
        return frame.as_input(
            [pixels.sample(a, frame.lmax) for a in alms.swapaxes(0, 1)]
        )
    return frame.as_input(sky_maps(frame, alms))


@dataclass(frozen=True, eq=False)
class SkyScorer:
    """A scorer for one part of the error. Greater is better, so all are negative.

    Pass it as ``scoring=``, or a dict of them for several at once.

    Parameters
    ----------
    quantity : {"error", "noise", "cmb", "sz", "loss"}, default="error"
        ``"error"`` is the mean square of the output less the truth, and ``"noise"``
        that of the noise left. ``"cmb"`` and ``"sz"`` are the fraction of their rms
        that comes through. ``"loss"`` is the rms change that the weights make to `y`,
        as a fraction of its rms.

        `SimulatedSkies` supply their own noise, CMB and SZ. For any other X, one
        fixed simulation of the instrument stands in for them.
    channel : int or str, optional
        A channel's index or name; mean squares are then in its unit. By default the
        channels are averaged, with mean squares in units of their noise variance.
    ell_range : (int, int), optional
        The lowest and highest multipole to count.
    region : array-like, optional
        A HEALPix map at any nside, true where the score is taken.

    Examples
    --------
    >>> from gilc_sklearn import Instrument, make_gilc
    >>> from gilc_sklearn.datasets import make_sky
    >>> from gilc_sklearn.model_selection import SkyScorer
    >>> wmap = Instrument.preset("wmap")
    >>> sky = make_sky(wmap, nside=32, random_state=0)
    >>> pipe = make_gilc(wmap).fit(sky.total)
    >>> SkyScorer("cmb", channel="W")(pipe, sky.total, sky.foregrounds) > -1e-3
    True
    """

    quantity: str = "error"
    _: KW_ONLY
    channel: int | str | None = None
    ell_range: tuple[int, int] | None = None
    region: ArrayLike | None = None

    def __post_init__(self) -> None:
        check_choice("quantity", self.quantity, _QUANTITIES)
        span = self.ell_range
        if span is not None and (np.shape(span) != (2,) or not 0 <= span[0] <= span[1]):
            raise ValueError(f"ell_range must be (lowest, highest), not {span!r}.")

    def _channel_weights(self, probe: Probe) -> np.ndarray:
        frame = probe.frame
        if probe.weights.preserved is not None:
            if self.channel is not None:
                raise ValueError("ConstrainedILC gives one map, so leave out channel.")
            return np.ones(1)
        if self.channel is None:
            variances = noise_variances(frame, probe.weights.noise_spectra)
            return 1 / (frame.n_channels * variances)
        if self.channel in frame.names:
            return 1.0 * (np.array(frame.names) == self.channel)
        if is_number(self.channel) and self.channel in range(frame.n_channels):
            return np.eye(frame.n_channels)[int(self.channel)]
        raise ValueError(
            f"There is no channel {self.channel!r}. "
            + suggestion(self.channel, frame.names)
        )

    def __call__(
        self, estimator: Pipeline, X: SkiesLike, y: SkiesLike | None = None
    ) -> float:
        probe = Probe(estimator, self.region, self.ell_range)
        weights, measure = self._channel_weights(probe), probe.mean_squares
        if self.quantity == "error":
            scores = [weights @ measure(error) for error in probe.errors(X, y)]
        elif self.quantity == "loss":
            scores = [
                np.sqrt(measure(output - whole) / measure(whole))[weights > 0].mean()
                for output, whole in probe.outputs(
                    probe.needlets.transform(required(y))
                )
            ]
        else:
            pairs = probe.outputs(
                probe.needlets.transform(_component(self.quantity, X, probe))
            )
            scores = [
                weights @ measure(output)
                if self.quantity == "noise"
                else np.sqrt((weights @ measure(output)) / (weights @ measure(whole)))
                for output, whole in pairs
            ]
        return -float(np.mean(scores))
