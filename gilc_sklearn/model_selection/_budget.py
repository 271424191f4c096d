"""Where the error of a fitted pipeline comes from."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline

from .._checks import check_choice
from .._estimators.base import preserved_name
from .._pixels.labelled import MapLabel, labelled
from .._skies import SkyLike
from .._tables import format_table
from ..datasets import SimulatedSky
from ._probe import Probe


@dataclass(frozen=True, eq=False, repr=False)
class ErrorBudget:
    """The result of `error_budget`. It prints as a table.

    Attributes
    ----------
    names : tuple of str
        The outputs: the channels, or the one map of `ConstrainedILC`.
    rms : dict of ndarray of shape (n_outputs,)
        For each component its share of the error, and under ``"total"`` their sum's.
    spectra : dict of ndarray of shape (n_outputs, lmax + 1)
        The same as C_ℓ, at the output beam. Polarisation adds a first axis of fields.
        On part of the sky they are pseudo-spectra divided by the sky fraction.
    """

    names: tuple[str, ...]
    rms: dict[str, np.ndarray]
    spectra: dict[str, np.ndarray]

    def __repr__(self) -> str:
        rows = zip(self.names, *self.rms.values(), strict=True)
        return format_table(["rms error", *self.rms], rows)


def error_budget(
    pipeline: Pipeline,
    components: SimulatedSky | Mapping[str, SkyLike],
    *,
    wanted: str | None = None,
    region: ArrayLike | None = None,
) -> ErrorBudget:
    """Apply fitted weights to each component of a simulated sky.

    Parameters
    ----------
    pipeline : Pipeline
        Fitted, usually on the sum of the components.
    components : SimulatedSky, or dict of str to one sky in the form of X
    wanted : str, optional
        The component that should come out whole, so that its term is what the
        weights change in it. The default is ``"foregrounds"``, or the name in the
        `preserve` of `ConstrainedILC`.
    region : array-like, optional
        A HEALPix map at any nside, true where the error is measured.

    Examples
    --------
    >>> from gilc_sklearn import Instrument, make_gilc
    >>> from gilc_sklearn.datasets import make_sky
    >>> from gilc_sklearn.model_selection import error_budget
    >>> wmap = Instrument.preset("wmap")
    >>> sky = make_sky(wmap, nside=32, random_state=0)
    >>> list(error_budget(make_gilc(wmap).fit(sky.total), sky).rms)
    ['foregrounds', 'cmb', 'sz', 'noise', 'total']
    """
    probe = Probe(pipeline, region)
    if isinstance(components, SimulatedSky):
        components = {
            n: labelled(getattr(components, n), MapLabel(nest=False))
            for n in ("foregrounds", "cmb", "sz", "noise")
        }
    if not isinstance(components, Mapping) or "total" in components:
        raise TypeError(
            "components must be a SimulatedSky, or a dict of the parts of one sky "
            "without their 'total'."
        )
    if wanted is None:
        wanted = preserved_name(probe.last)
    check_choice("wanted", wanted, components)
    rms, spectra, total = {}, {}, np.zeros(())

    def record(name: str, alms: np.ndarray) -> None:
        rms[name] = np.sqrt(probe.mean_squares(alms))
        spectra[name] = probe.frame.public(probe.observed(probe.region).pseudo(alms))

    for name, maps in components.items():
        ((output, whole),) = probe.outputs(
            probe.one_sky(maps, f"The component {name!r}")
        )
        error = output - whole if name == wanted else output
        record(name, error)
        total = total + error
    record("total", total)
    names = probe.frame.names if probe.weights.preserved is None else (wanted,)
    return ErrorBudget(names, rms, spectra)
