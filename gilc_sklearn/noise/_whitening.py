"""From the `noise` and `nuisance` arguments to what whitens the covariances."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._checks import is_number
from .._typing import Numbers
from ._checks import check_definite, warn_if_inconsistent
from ._expected import Request, depth_spectra
from ._models import NoiseModel, White, see

Nuisance: TypeAlias = NoiseModel | Sequence[NoiseModel] | None
Noise: TypeAlias = Nuisance | float | Numbers  # numbers are white depths


@dataclass(frozen=True, eq=False)
class Whitening:
    matrices: dict[int, np.ndarray]  # of the noise and the nuisance together
    spectra: np.ndarray  # (field, channel, ℓ): the noise that weighs a score


def _models(name: str, value: Noise) -> list[NoiseModel]:
    if value is None:
        return []
    given = list(value) if isinstance(value, list | tuple) else [value]
    models = [model for model in given if isinstance(model, NoiseModel)]
    if len(models) == len(given):
        return models
    if name == "noise" and (np.asarray(value).ndim == 1 or is_number(value)):
        return [White(np.asanyarray(value))]
    raise ValueError(
        f"{name} must be a model from gilc_sklearn.noise, such as Spectra(cl) or "
        f"Simulations(skies), or a list of them, not {type(value).__name__}."
    )


def whitening(
    request: Request,
    measured: dict[int, np.ndarray],
    noise: Noise,
    nuisance: Nuisance,
    needed: bool,
) -> Whitening | None:
    """Return None if there is no noise model, and none is `needed`."""
    frame = request.frame
    nominal = depth_spectra(frame)
    models, nuisances = _models("noise", noise), _models("nuisance", nuisance)
    if not models and nominal is None:
        if needed:
            raise ValueError(
                "A threshold needs a noise model. Give the Instrument depths, "
                "pass noise=, or use threshold='full'."
            )
        return None
    total = alone = see(models or [White()], request)
    check_definite(frame, alone)
    if nuisances:
        total = alone + see(nuisances, request, on_sky=True)
        check_definite(frame, total)
    if needed:
        warn_if_inconsistent(frame, measured, alone, total)
    # The instrument's own depths keep scores comparable between noise models.
    return Whitening(total.matrices, alone.spectra if nominal is None else nominal)
