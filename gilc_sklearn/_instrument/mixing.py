"""From the `preserve` and `deproject` arguments to mixing vectors."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from .._checks import float_array, is_number, per_band
from .._typing import Numbers
from .emission import Emission
from .instrument import Instrument

# The name of a law, a law, or a mixing vector in the instrument's units.
Component: TypeAlias = str | Emission | Numbers
# None, one component, several, or a list with a tuple of them for each band.
Components: TypeAlias = Component | Sequence[Component | Sequence[Component]] | None


def _is_component(value: object) -> bool:
    """Tell a name, a law or one vector from a collection of them."""
    if isinstance(value, str) or not np.iterable(value):
        return True
    entries = list(value)
    return bool(entries) and all(map(is_number, entries))


def components_per_band(
    name: str, value: Components, n_bands: int
) -> list[list[Component]]:
    given: Any = () if value is None else (value,) if _is_component(value) else value
    if all(map(_is_component, given)):
        return [list(given)] * n_bands
    return [
        [entry] if _is_component(entry) else list(entry)
        for entry in per_band(name, given, n_bands)
    ]


def mixing_vector(
    component: Component, instrument: Instrument | None, n_channels: int
) -> np.ndarray:
    if isinstance(component, str | Emission):
        law = Emission(component) if isinstance(component, str) else component
        if instrument is not None:
            return instrument.response(law)
        if law.name == "cmb":
            return np.ones(n_channels)
        raise ValueError(
            f"The {law.name} law needs the channels' frequencies. "
            "Give NeedletTransform an Instrument."
        )
    vector = float_array("A mixing vector", component)
    if vector.shape != (n_channels,):
        raise ValueError(
            f"A mixing vector needs one entry for each of the {n_channels} channels, "
            f"but has the shape {vector.shape}."
        )
    return vector


def residual_of(component: Component) -> float:
    return getattr(component, "residual", None) or 0.0


def check_constraints(mixing: np.ndarray, band: str) -> None:
    """Refuse mixing vectors that the channels of a band cannot tell apart."""
    n_channels, n_constraints = mixing.shape
    if n_constraints > n_channels:
        raise ValueError(
            f"There are {n_constraints} constraints, but {band} has only {n_channels} "
            "channels whose beams resolve it. Deproject less in that band (deproject "
            "takes a list with a tuple for each band), or lower lmax."
        )
    # Scaled so that neither the components' units nor the channels' matter.
    for axis in (0, 1, 0):
        mixing = mixing / np.maximum(
            np.linalg.norm(mixing, axis=axis, keepdims=True), 1e-300
        )
    if n_constraints and np.linalg.matrix_rank(mixing, tol=1e-10) < n_constraints:
        raise ValueError(
            f"The mixing vectors to preserve and deproject are zero or linearly "
            f"dependent in {band}. Name each component once."
        )


def names_cmb(value: object, response: np.ndarray) -> bool:
    """Say whether the CMB, with this `response`, is among components or signals."""
    if isinstance(value, list | tuple | np.ndarray):
        if len(value) == len(response) and all(map(is_number, value)):
            vector = np.asarray(value)
            along = response * (vector @ response) / (response @ response)
            return np.allclose(vector, along, atol=0)
        return any(names_cmb(entry, response) for entry in value)
    return getattr(value, "name", value) == "cmb"
