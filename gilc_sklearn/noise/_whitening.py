"""From the `noise` and `nuisance` arguments to what whitens the covariances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from .._checks import check_choice, is_number, per_field
from .._covariance.pooling import as_shared
from .._instrument.cmb import cmb_spectrum
from .._instrument.mixing import mixing_vector
from .._needlets.frame import Frame
from .._needlets.white_noise import depth_spectra
from .._typing import Numbers, PerField
from ._checks import check_definite, noise_doubt
from ._expected import Request, Seen, band_matrix
from ._models import NoiseModel, Spectra, White, see

Noise: TypeAlias = NoiseModel | Sequence[NoiseModel] | float | Numbers | None
Signal: TypeAlias = NoiseModel | Literal["cmb"]
Nuisance: TypeAlias = PerField[Signal | Sequence[Signal] | None]


@dataclass(frozen=True, eq=False)
class Whitening:
    request: Request
    alone: Seen
    total: Seen  # the noise and the nuisance together
    spectra: np.ndarray  # (field, channel, ℓ): the noise that weighs a score
    doubt: str | None  # why the model does not fit the data

    def means(self, emphasis: np.ndarray | None) -> dict[int, np.ndarray]:
        """Return about the total's mean over the observed sky, under a weighting."""
        frame, means = self.request.frame, {}
        splitters = frame.splitter(emphasis), self.request.splitter
        for band, matrices in self.total.matrices.items():
            new, old = (
                np.diagonal(band_matrix(frame, s, self.total.spectra, band), 0, 1, 2)
                for s in splitters
            )
            tiling = self.request.tilings[band]
            shares = frame.mask.node_shares(tiling)[..., None, None]
            scale = np.sqrt(new / old)[..., None]
            means[band] = (matrices * shares).sum(axis=(1, 2)) * scale * scale.mT
        return means


def _cmb(frame: Frame) -> Spectra:
    spectra = cmb_spectrum(frame.lmax)[["TEB".index(field) for field in frame.fields]]
    vector = mixing_vector("cmb", frame.instrument, frame.n_channels)
    return Spectra(frame.public(np.einsum("i,j,fl->fijl", vector, vector, spectra)))


def _with_nuisances(noise: Seen, nuisance: Nuisance, request: Request) -> Seen:
    frame = request.frame
    given = per_field("nuisance", nuisance, frame.fields, None)
    for value in {id(entry): entry for entry in given}.values():
        listed = list(value) if isinstance(value, list | tuple) else [value]
        for index, entry in enumerate(listed):
            if isinstance(entry, str) and check_choice("nuisance", entry, ["cmb"]):
                listed[index] = _cmb(frame)
        if value is not None and (models := noise_models("nuisance", listed)):
            fields = np.array([entry is value for entry in given])
            noise = noise + see(models, request, on_sky=True).only(fields)
    return noise


def noise_models(name: str, value: Noise) -> list[NoiseModel]:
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
        f"Simulations(skies), or a list of them, not {type(given[0]).__name__}."
    )


def whitening(
    request: Request,
    measured: dict[int, np.ndarray] | None,
    hide: Callable[[dict[int, np.ndarray]], dict[int, np.ndarray]],
    noise: Noise,
    nuisance: Nuisance,
    needed: bool,
) -> Whitening | None:
    """Return None if there is no noise model, and none is `needed`.

    `hide` takes the channels that did not see a node out of its matrices. The model is
    checked against the `measured` covariances, if those hold the noise.
    """
    frame = request.frame
    nominal = depth_spectra(frame)
    models = noise_models("noise", noise)
    if not models and nominal is None:
        if needed:
            raise ValueError(
                "A threshold needs a noise model. Give the Instrument depths, "
                "pass noise=, or use threshold='full' without borrow or prior."
            )
        return None
    alone = see(models or [White()], request)
    total = _with_nuisances(alone, nuisance, request)
    if request.shared:
        alone, total = (
            replace(seen, matrices={b: as_shared(m) for b, m in seen.matrices.items()})
            for seen in (alone, total)
        )
    least, most = (
        replace(seen, matrices=hide(seen.matrices)) for seen in (alone, total)
    )
    check_definite(frame, least)
    if total is not alone:
        check_definite(frame, most)
    doubt = (
        noise_doubt(frame, hide(measured), least, most) if needed and measured else None
    )
    # The instrument's own depths keep scores comparable between noise models.
    return Whitening(
        request, alone, total, alone.spectra if nominal is None else nominal, doubt
    )
