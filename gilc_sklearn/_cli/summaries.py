"""What the report says of a run in words and numbers."""

from collections.abc import Iterator

import numpy as np
from sklearn.pipeline import Pipeline

from .._estimators.base import fitted_parameters, state_of
from .._estimators.pipeline import frame_of
from .._needlets.frame import Frame
from .._pixels.rotated import rotate_angles
from .._runs.outputs import output_headings
from .._skies import STOKES
from .._version import __version__
from ..model_selection import ErrorMaps
from ..results import confidence_mask

PLANE_DEGREES = 20
CITATIONS = (
    "GNILC: Remazeilles, Delabrouille & Cardoso 2011, arXiv:1103.1166.",
    f"This code: gilc-sklearn {__version__}, by the gilc-sklearn developers. The "
    "adaptive method has no paper, and is derived in its manual.",
    "The surveys that made your maps, and HEALPix (Górski et al. 2005) if they use it.",
)


def method_of(pipeline: Pipeline) -> str:
    settings = fitted_parameters(pipeline["rank"])
    if settings["n_modes"] is not None:
        return "Needlet PCA, which keeps a fixed number of modes."
    if state_of(pipeline["covariance"]).narrow is not None:
        return (
            "Adaptive GNILC: modes are found in a narrow window, and the CMB is "
            "cancelled with weights from a wide one."
        )
    if settings["method"] == "paper":
        return "GNILC as in its paper: modes are counted before the CMB is removed."
    return "Default GNILC: one window, with the CMB removed before modes are counted."


def percent(share: float) -> str:
    return f"{share:.0%}" if share > 0.05 else f"{100 * share:.2g}%"


def unit_of(pipeline: Pipeline) -> str:
    return output_headings(pipeline[-1])[0].unit or "amplitude"


def off_plane(frame: Frame, seen: np.ndarray) -> np.ndarray:
    """Return the seen pixels far from the Galactic plane, or all if few are."""
    theta, phi = frame.pixels.angles()
    if (system := frame.labels.coordinates) not in (None, "G"):
        theta = rotate_angles(theta, phi, str(system), "G")[0]
    high = seen & (np.abs(np.pi / 2 - theta) > np.radians(PLANE_DEGREES))
    return high if high.sum() > 0.1 * seen.sum() else seen


def error_rows(
    name: str, pipeline: Pipeline, maps: np.ndarray, errors: ErrorMaps
) -> Iterator[list[object]]:
    frame, headings = frame_of(pipeline), output_headings(pipeline[-1])
    pixels, shape = frame.pixels, (len(headings), -1, frame.pixels.n_given)
    columns = [
        np.asarray(m).reshape(shape) for m in (maps, errors.rms, *errors.parts.values())
    ]
    masks = np.asarray(confidence_mask(pipeline)).reshape(shape)[:, 0]
    for index, (heading, mask) in enumerate(zip(headings, masks, strict=True)):
        seen = pixels.to_rings(mask) > 0
        high = off_plane(frame, seen)
        pairs = [*((m, high) for m in columns), (columns[1], seen & ~high)]
        title = name if len(headings) == 1 else heading.name
        for row, stokes in enumerate(STOKES[frame.fields]):
            cells = [
                np.sqrt(pixels.mean(pixels.to_rings(m[index, row]) ** 2, where))
                if where.any()
                else "–"
                for m, where in pairs
            ]
            named = title if frame.fields == "T" else f"{title}, {stokes}"
            yield [named, heading.unit, *cells]
