"""From a CMB map to the tensor-to-scalar ratio."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid
from scipy.stats import chi2
from sklearn.pipeline import Pipeline

from .. import _tuning as tuning
from .._algebra.likelihood import posterior
from .._checks import check_choice, check_flag, check_integer, is_number, warn
from .._estimators.base import preserved_name
from .._estimators.fitted import Fitted
from .._instrument.cmb import cmb_spectrum, tensor_spectrum
from .._instrument.filters import lost_shares
from .._masks.b_power import BPower
from .._masks.user_masks import region_of
from .._memo import digest, remembered
from .._needlets.frame import Frame
from .._skies import SkiesLike
from .._typing import RandomState
from ..model_selection._resampling import own_noise, seeds_from
from ._b_model import BModel

_ONE_SIGMA = 0.1586553, 0.8413447  # a Gaussian's probability below −1σ and +1σ
_LEAST_BINS = 4  # one more than there are amplitudes


def _quantiles(grid: np.ndarray, density: np.ndarray, levels: ArrayLike) -> np.ndarray:
    below = cumulative_trapezoid(density, grid, initial=0)
    return np.interp(np.asarray(levels), below / below[-1], grid)


@dataclass(frozen=True, eq=False, repr=False)
class TensorRatio:
    """The result of `tensor_ratio`.

    Attributes
    ----------
    r : float
        The best fit. It may be negative, so that a mean over skies is unbiased.
    sigma : float
        Half the width of the central 68% of the posterior.
    r_without_template : float
        The best fit if no foregrounds were left: what the template guards against.
    lensing : float
        The amplitude of the lensing B modes, which is 1 unless it was free.
    p_value : float
        The chance of a worse fit than this, if the model is right.
    grid, density : ndarray
        The posterior of r, with the other amplitudes marginalised.
    ell, n_modes : ndarray of shape (n_bins,)
        Each bin's mean multipole, and how many independent modes it holds.
    spectra : dict of ndarray of shape (n_bins,)
        D_ℓ = ℓ(ℓ+1)C_ℓ/2π of B in µK², free of the beam. ``"measured"`` is fitted by
        the sum of ``"noise"``, ``"lensing"``, ``"foregrounds"`` and r times
        ``"tensor"``, which is the spectrum for r = 1.
    pixel_window : bool
        Whether the maps were taken to be averaged over their pixels.
    """

    r: float
    sigma: float
    r_without_template: float
    lensing: float
    p_value: float
    grid: np.ndarray
    density: np.ndarray
    ell: np.ndarray
    n_modes: np.ndarray
    spectra: dict[str, np.ndarray]
    pixel_window: bool

    def upper_limit(self, level: float = 0.95) -> float:
        """Return the r below which this share of the posterior lies, given r ≥ 0."""
        if not (is_number(level) and 0 < level < 1):
            raise ValueError(f"level is a fraction, such as 0.95, not {level!r}.")
        grid = np.linspace(max(self.grid[0], 0), self.grid[-1], self.grid.size)
        density = np.interp(grid, self.grid, self.density)
        if grid[-1] <= 0 or not density.any():
            raise ValueError(
                "The posterior lies wholly below r = 0, so the map has less power than "
                "its noise and lensing should give. Check the noise model and beams."
            )
        return float(_quantiles(grid, density, level))

    def __repr__(self) -> str:
        return f"TensorRatio(r={self.r:.2g}, sigma={self.sigma:.2g})"


def check_options(
    lensing: str = "known",
    ell_range: tuple[int, int] | None = None,
    n_draws: int = 2,
    pixel_window: bool | None = None,
) -> None:
    check_choice("lensing", lensing, ("known", "free"))
    check_integer("n_draws", n_draws, 2)
    if pixel_window is not None:
        check_flag("pixel_window", pixel_window)
    if ell_range is not None:
        if np.shape(ell_range) != (2,):
            raise ValueError(f"ell_range must be (lowest, highest), not {ell_range!r}.")
        for end in filter(None, ell_range):
            check_integer("Each end of ell_range", end, 0)


def _limits(ell_range: tuple[int, int] | None, beam: np.ndarray) -> tuple[int, int]:
    lit = np.flatnonzero(beam > tuning.FADED * beam.max())
    low, high = (None, None) if ell_range is None else ell_range
    return int(max(low or 2, lit[0], 2)), int(min(high or tuning.LAST_TENSOR, lit[-1]))


def region_for(frame: Frame, needed: int, mask: ArrayLike | None) -> np.ndarray:
    """Return which of the output's pixels are valid, and in the user's mask."""
    kept = frame.mask.valid(1, needed)[0]
    if mask is not None:
        pixels, weights = frame.placement.weights(mask, "mask")
        if not np.isin(weights, (0, 1)).all():
            raise ValueError(
                "mask must hold only 0 and 1, since it is apodised here. Pass mask > 0."
            )
        kept = kept & region_of((pixels, weights), frame.mask)
    if not kept.any():
        raise ValueError("The mask leaves no observed sky. In it, 1 means kept.")
    return kept


def _kept_modes(frame: Frame) -> np.ndarray | float:
    """Return the share of each ℓ's modes that any channel has."""
    if (filtering := frame.beams.filtering) is None:
        return 1.0
    return 1 - lost_shares(filtering.cuts[filtering.keepers.argmax()], frame.lmax)


def tensor_ratio(
    pipeline: Pipeline,
    X: SkiesLike,
    mask: ArrayLike | None = None,
    random_state: RandomState = None,
    *,
    lensing: str = "known",
    ell_range: tuple[int, int] | None = None,
    n_draws: int = 10,
    pixel_window: bool | None = None,
) -> TensorRatio:
    """Measure the tensor-to-scalar ratio r on the CMB map of one sky.

    The power of pure B modes is fitted by noise, lensing, tensors and a template of the
    foregrounds that are left, whose amplitude is marginalised. The likelihood is that
    of a χ² variable in each bin, which holds for the few modes at ℓ < 10 too.

    Parameters
    ----------
    pipeline : Pipeline
        From `make_b_mode_ilc`, and fitted on X. It is not changed.
    X : array-like or Sky
        One sky.
    mask : array-like, optional
        1 on the sky to use and 0 elsewhere. It is apodised here. The default is all
        that the pipeline observed, so leave the Galactic plane out in one or the other.
    random_state : int, Generator or RandomState, optional
    lensing : {"known", "free"}, default="known"
        Whether the lensing B modes are those of `datasets.cmb_spectrum`, or have an
        amplitude that is marginalised.
    ell_range : (int, int), optional
        The default is from 2 to 300, as far as the beam and any filter allow.
    n_draws : int, default=10
        Draws from the pipeline's noise model. Their scatter is counted in `sigma`.
    pixel_window : bool, optional
        Whether the maps were averaged over their pixels, as real maps are and most
        simulated ones are not. By default the spectrum of E decides.

    Examples
    --------
    >>> from gilc_sklearn import Instrument, make_b_mode_ilc
    >>> from gilc_sklearn.datasets import make_sky
    >>> from gilc_sklearn.results import tensor_ratio
    >>> litebird = Instrument.preset("litebird")
    >>> maps = make_sky(litebird, 32, fields="EB", r=0.1, random_state=0).total
    >>> found = tensor_ratio(make_b_mode_ilc(litebird).fit(maps), maps, n_draws=2)
    >>> abs(found.r - 0.1) < 4 * found.sigma
    True
    """
    fitted = Fitted(pipeline)
    check_options(lensing, ell_range, n_draws, pixel_window)
    frame, is_free = fitted.frame, lensing == "free"
    if frame.fields == "T" or preserved_name(fitted.last) != "cmb":
        raise ValueError(
            "r is measured on a polarised map of the CMB. Use make_b_mode_ilc."
        )
    own_noise(fitted)
    beam, seeds = fitted.weights.beam()[-1, 0], seeds_from(random_state, int(n_draws))
    first, last = _limits(ell_range, beam)
    region = region_for(frame, fitted.weights.needed, mask)
    key = "b power", frame.pixels, frame.lmax, digest(region), first, last
    make = partial(BPower.of, fitted.observed(region), first, last)
    power = remembered(key, make, 2**23 + 100 * frame.lmax**2)
    if power.ell.size < _LEAST_BINS:
        raise ValueError(
            f"The fit needs {_LEAST_BINS} bins, and this sky has {power.ell.size} from "
            f"ℓ = {first} up to {last}. Widen ell_range or the mask, or raise lmax."
        )
    if (count := power.n_modes.sum()) < tuning.LEAST_TENSOR_MODES:
        warn(
            f"Only {count:.0f} modes are used, too few to tell tensors from the "
            "foregrounds, so r may be far too low. Use more sky, or ℓ up to 60."
        )
    model = BModel(fitted, X, power, seeds)
    if pixel_window is None:
        pixel_window = model.has_pixel_window()
    if pixel_window:
        beam = beam * frame.pixels.window(frame.lmax)
    whole = power.windows * beam**2
    windows = whole * _kept_modes(frame)
    lensed = cmb_spectrum(frame.lmax)[2]
    parts = {
        "lensing": windows @ lensed,
        "tensor": windows @ tensor_spectrum(frame.lmax)[2],
    }
    expected = model.noise + whole @ lensed
    # These two come from a few draws, and must not leave a bin with no power.
    known = np.maximum(expected + model.leakage() + model.chance(), expected / 4)
    seen, shape = model.templates(expected)
    # The mean of the noise draws is as uncertain as if the bin held fewer modes.
    n_modes = power.n_modes / (1 + (model.noise / (known + seen)) ** 2 / n_draws)
    shapes = np.array([parts["tensor"], shape, seen, *[parts["lensing"]] * is_free])
    priors = (np.arange(len(shapes)) == 2) / tuning.TEMPLATE_DOUBT**2
    data = model.measured, n_modes
    grid, density, best = posterior(*data, known + seen, shapes, priors)
    bare = posterior(*data, known, shapes[::3], priors[::3])[2]
    ratios = model.measured / (known + seen + best @ shapes)
    p_value = chi2.sf(
        n_modes @ (ratios - np.log(ratios) - 1), ratios.size - best.size + 1
    )
    if p_value < tuning.POOR_FIT:
        warn(
            f"The model fits the B spectrum badly (p = {p_value:.0e}), so do not trust "
            "r. Mask more of the Galaxy, and check the noise model and the beams."
        )
    amplitude, ell = 1 + is_free * best[-1], np.maximum(np.arange(frame.lmax + 1), 1)
    parts = {
        "measured": model.measured,
        "noise": known - parts["lensing"],
        "lensing": amplitude * parts["lensing"],
        "foregrounds": seen + best[1:3] @ shapes[1:3],
        "tensor": parts["tensor"],
    }
    flat = windows @ (2 * np.pi / (ell * (ell + 1)))
    return TensorRatio(
        float(best[0]),
        float(np.diff(_quantiles(grid, density, _ONE_SIGMA))[0] / 2),
        float(bare[0]),
        float(amplitude),
        float(p_value),
        grid,
        density,
        power.ell,
        n_modes,
        {name: values / flat for name, values in parts.items()},
        bool(pixel_window),
    )
