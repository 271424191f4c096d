"""From the `noise` and `nuisance` arguments to what whitens the covariances."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from .. import _tuning as tuning
from .._checks import check_choice, is_number, per_field
from .._covariance.covariance import Covariance
from .._covariance.pooling import as_shared
from .._instrument.cmb import cmb_spectrum
from .._instrument.mixing import mixing_vector
from .._needlets.frame import Frame
from .._needlets.white_noise import depth_spectra
from .._parallel import Workers
from .._sphere.tiling import Tiling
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

    def steady(self, field: int) -> np.ndarray:
        """Return which channels have neither a filter nor an atmosphere."""
        spectra, filtering = (
            self.alone.spectra[field],
            self.request.frame.beams.filtering,
        )
        low, high = spectra[:, 2:8].mean(axis=1), spectra[:, :25][:, -12:].mean(axis=1)
        return (low < tuning.RED * high) & (filtering.keepers if filtering else True)

    def _under(self, emphasis: np.ndarray | None, band: int) -> np.ndarray:
        """Return about the total under another weighting of the multipoles."""
        frame = self.request.frame
        new, old = (
            np.diagonal(band_matrix(frame, s, self.total.spectra, band), 0, 1, 2)
            for s in (frame.splitter(emphasis), self.request.splitter)
        )
        scale = np.sqrt(new / old)[:, None, None, :, None]
        matrices = self.total.matrices[band] * scale * scale.mT
        return as_shared(matrices) if self.request.shared else matrices

    def means(self, emphasis: np.ndarray | None) -> dict[int, np.ndarray]:
        """Return that, averaged over the observed sky."""
        shares = self.request.frame.mask.node_shares
        return {
            band: (self._under(emphasis, band) * shares(t)[..., None, None]).sum((1, 2))
            for band, t in self.request.tilings.items()
        }

    def at_nodes(
        self, tilings: dict[int, Tiling], emphasis: np.ndarray | None
    ) -> dict[int, np.ndarray]:
        """Return that on the nodes of other windows."""
        return {
            band: np.stack(
                [t.at_nodes_of(tilings[band], m) for m in self._under(emphasis, band)]
            )
            for band, t in self.request.tilings.items()
        }


def _cmb(frame: Frame) -> Spectra:
    spectra = cmb_spectrum(frame.lmax)[["TEB".index(field) for field in frame.fields]]
    vector = mixing_vector("cmb", frame.instrument, frame.n_channels)
    return Spectra(frame.public(np.einsum("i,j,fl->fijl", vector, vector, spectra)))


def _nuisances(
    nuisance: Nuisance, frame: Frame
) -> Iterator[tuple[list[NoiseModel], np.ndarray]]:
    """Yield each list of signals, with the fields that it is given for."""
    given = per_field("nuisance", nuisance, frame.fields, None)
    for value in {id(entry): entry for entry in given}.values():
        listed = list(value) if isinstance(value, list | tuple) else [value]
        for index, entry in enumerate(listed):
            if isinstance(entry, str) and check_choice("nuisance", entry, ["cmb"]):
                listed[index] = _cmb(frame)
        if value is not None and (models := noise_models("nuisance", listed)):
            yield models, np.array([entry is value for entry in given])


def check_models(frame: Frame, noise: Noise, nuisance: Nuisance) -> None:
    """Refuse, with no transform, the models that do not suit the maps."""
    signals = (model for models, _ in _nuisances(nuisance, frame) for model in models)
    for model in (*noise_models("noise", noise), *signals):
        model._check(frame)  # noqa: SLF001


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
    covariance: Covariance,
    noise: Noise,
    nuisance: Nuisance,
    doubting: bool,
    workers: Workers,
) -> Whitening:
    """Measure the models as the modes' window was, and if `doubting`, against it."""
    local, frame = covariance.narrow or covariance, covariance.frame
    request = Request(
        frame,
        local.emphasis,
        local.tilings,
        workers,
        local is not covariance,
        local.sets,
        local.shared,
    )

    def hide(matrices: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        return {band: local.hide(band, each) for band, each in matrices.items()}

    total = alone = see(noise_models("noise", noise) or [White()], request)
    for models, fields in _nuisances(nuisance, frame):
        total = total + see(models, request, on_sky=True).only(fields)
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
    doubt, nominal = None, depth_spectra(frame)
    if doubting and not local.noiseless:
        doubt = noise_doubt(frame, hide(local.matrices), least, most)
    # The instrument's own depths keep scores comparable between noise models.
    return Whitening(
        request, alone, total, alone.spectra if nominal is None else nominal, doubt
    )
