"""A simulated sky, whose components are made when they are asked for."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from sklearn.utils import check_random_state

from .._checks import check_choice, check_integer, check_number
from .._instrument.filters import split_transfer
from .._instrument.instrument import (
    Instrument,
    beam_windows,
    check_instrument,
    depths_of,
)
from .._limits import MAX_NSIDE, check_memory
from .._pixels import Healpix
from .._skies import STOKES
from .._sphere import harmonics
from .._sphere.windows import ARCMIN, spin_factors
from .._typing import RandomState
from ..noise._drawing import plain_frame
from ..noise._models import drawn
from ..noise._whitening import Noise, noise_models
from . import _cosmos, _galaxy
from ._canvas import Canvas

_PAINTED = {
    "dust": _galaxy.dust,
    "synchrotron": _galaxy.synchrotron,
    "freefree": _galaxy.free_free,
    "spinning_dust": _galaxy.spinning_dust,
    "radio": _cosmos.radio_sources,
    "infrared": _cosmos.infrared_sources,
}
_HARMONIC = {"cmb": _cosmos.cmb, "sz": _cosmos.thermal_sz, "cib": _cosmos.cib}
_FOREGROUNDS = (*_PAINTED, "cib")
_COMPONENTS = (*_FOREGROUNDS, "cmb", "sz", "noise")
GROUPS = {"foregrounds": _FOREGROUNDS, "total": _COMPONENTS}


def expand(names: str | Sequence[str]) -> list[str]:
    wanted: set[str] = set()
    for name in [names] if isinstance(names, str) else names:
        check_choice("component", name, (*GROUPS, *_COMPONENTS))
        wanted.update(GROUPS.get(name, (name,)))
    return [name for name in _COMPONENTS if name in wanted]


def _noise(canvas: Canvas, channel: int) -> np.ndarray:
    maps = np.zeros((len(canvas.fields), canvas.n_pix))
    for values, field, stokes in zip(
        maps, canvas.fields, STOKES[canvas.fields], strict=True
    ):
        depths = depths_of(canvas.instrument, field)
        if depths is not None:
            canvas.stream(f"noise {channel} {stokes}").standard_normal(out=values)
            values *= depths[channel] * ARCMIN * np.sqrt(canvas.n_pix / (4 * np.pi))
    return maps


def _render(canvas: Canvas, names: list[str], dtype: np.dtype) -> np.ndarray:
    shape = (len(canvas.instrument), len(canvas.fields), canvas.n_pix)
    check_memory(
        shape[1] * canvas.n_pix * (shape[0] * dtype.itemsize + 12 * len(names) + 30),
        f"Simulating {shape[0]} channels at {canvas.pixels}",
        "Use a lower nside or dtype=np.float32, or make fewer components at once.",
    )
    painted = [_PAINTED[name](canvas) for name in names if name in _PAINTED]
    harmonic = [_HARMONIC[name](canvas) for name in names if name in _HARMONIC]
    sky = np.zeros(shape, dtype)
    spin = spin_factors(canvas.instrument.beams, canvas.fields)
    beams = beam_windows(canvas.instrument, canvas.lmax) * spin[..., None]
    beams *= [
        np.multiply(*split_transfer(t, canvas.lmax))
        for t in canvas.instrument.transfers
    ]
    for channel, beam in enumerate(beams.swapaxes(0, 1)):
        alms = [component(channel) for component in harmonic]
        if painted:
            maps = np.zeros(shape[1:])
            for component in painted:
                maps += component(channel)
            alms.append(canvas.pixels.quadrature(maps, canvas.lmax))
        if alms:
            smooth = harmonics.filtered(np.sum(alms, axis=0), canvas.lmax, beam)
            if cut := canvas.instrument.mode_cuts[channel]:
                smooth[:, harmonics.orders(canvas.lmax) < cut.m] = 0
            sky[channel] = canvas.pixels.synthesise(smooth, canvas.lmax)
        if "noise" in names and not canvas.noise:
            sky[channel] += _noise(canvas, channel)
    if "noise" in names and canvas.noise:
        frame = plain_frame(
            canvas.instrument, canvas.pixels, canvas.lmax, canvas.fields
        )
        sky += drawn(canvas.noise, frame, canvas.stream("noise"))
    return sky[:, 0] if canvas.fields == "T" else sky


class SimulatedSky:
    """A sky from `make_sky`. Each map is made when first used, and then kept.

    All have the form of X: the instrument's units, RING ordering, Galactic
    coordinates, and each channel at its own beam.
    """

    def __init__(self, canvas: Canvas, dtype: np.dtype) -> None:
        self._canvas, self._dtype = canvas, dtype

    def component(self, *names: str) -> np.ndarray:
        """Make the sum of the named components, without keeping it.

        The foregrounds are ``"dust"``, ``"synchrotron"``, ``"freefree"``,
        ``"spinning_dust"``, ``"radio"``, ``"infrared"`` and ``"cib"``. The others are
        ``"cmb"``, ``"sz"`` and ``"noise"``. ``"foregrounds"`` and ``"total"`` are sums.
        """
        return _render(self._canvas, expand(names), self._dtype)

    @cached_property
    def total(self) -> np.ndarray:
        """What the instrument observes: the X of a pipeline."""
        return self.foregrounds + self.component("cmb", "sz", "noise")

    @cached_property
    def foregrounds(self) -> np.ndarray:
        """Everything but the CMB, SZ and noise: the y of a score."""
        return self.component("foregrounds")

    @cached_property
    def cmb(self) -> np.ndarray:
        """The cosmic microwave background."""
        return self.component("cmb")

    @cached_property
    def sz(self) -> np.ndarray:
        """The thermal Sunyaev-Zel'dovich effect of galaxy clusters."""
        return self.component("sz")

    @cached_property
    def noise(self) -> np.ndarray:
        """A draw of the noise model: by default white, at the instrument's depths."""
        return self.component("noise")

    def __repr__(self) -> str:
        canvas = self._canvas
        options = f"nside={canvas.pixels.nside}, seed={canvas.seed}"
        return f"SimulatedSky({canvas.instrument}, {options})"


def seed_from(name: str, state: RandomState) -> int:
    if isinstance(state, np.random.Generator):
        return int(state.integers(2**31))
    if state is None or isinstance(state, np.random.RandomState):
        return int(check_random_state(state).randint(2**31 - 1))
    return check_integer(name, state, 0)


def make_sky(
    instrument: Instrument,
    nside: int,
    *,
    lmax: int | None = None,
    fields: str = "T",
    random_state: RandomState = None,
    galaxy_state: RandomState = None,
    dtype: DTypeLike = np.float64,
    noise: Noise = None,
    r: float = 0,
) -> SimulatedSky:
    """Simulate the microwave sky, with the truth of each component.

    Parameters
    ----------
    instrument : Instrument
        Its beams, `transfers` and cuts in m act on everything but the noise.
    nside : int
    lmax : int, optional
        The band limit of everything but the noise. The default is 2·nside.
    fields : {"T", "TEB", "EB"}, default="T"
        As in `NeedletTransform`. The CMB, dust and synchrotron are polarised.
    random_state : int, Generator or RandomState, optional
    galaxy_state : int, Generator or RandomState, optional
        Fixes the Galaxy whatever `random_state` is.
    dtype : {np.float64, np.float32}, default=np.float64
    noise : noise model or list of models, optional
        As in `SignalSubspaceRank`, covering the whole sky. The default is white noise
        at the instrument's depths, or none if it has none.
    r : float, default=0
        The CMB's tensor-to-scalar ratio.

    Examples
    --------
    >>> from gilc_sklearn import Instrument
    >>> from gilc_sklearn.datasets import make_sky
    >>> sky = make_sky(Instrument.preset("wmap"), nside=16, random_state=0)
    >>> sky.total.shape, sky.component("dust", "cib").shape
    ((5, 3072), (5, 3072))
    """
    check_instrument(instrument)
    if any(cut and (cut.lx or cut.ly) for cut in instrument.mode_cuts):
        raise ValueError(
            "Simulated skies are in HEALPix, which has no ℓx or ℓy. Simulate without "
            "those mode_cuts and filter the maps in CAR, or use ResampledSkies."
        )
    nside = check_integer("nside", nside, 1)
    lmax = 2 * nside if lmax is None else check_integer("lmax", lmax, 2)
    if nside > MAX_NSIDE or lmax >= 3 * nside:
        raise ValueError(
            f"nside must be at most {MAX_NSIDE} and lmax below 3·nside, "
            f"not {nside} and {lmax}."
        )
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {dtype!r}.")
    seed = seed_from("random_state", random_state)
    galaxy = seed if galaxy_state is None else seed_from("galaxy_state", galaxy_state)
    fields = check_choice("fields", fields, STOKES)
    models = tuple(noise_models("noise", noise))
    canvas = Canvas(
        instrument,
        Healpix(nside),
        lmax,
        fields,
        seed,
        galaxy,
        models,
        check_number("r", r),
    )
    return SimulatedSky(canvas, np.dtype(dtype))
