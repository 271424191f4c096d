"""Everything that fixes the linear map from skies to needlet coefficients."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._instrument.instrument import BEAM_FLOOR, Instrument
from .._instrument.mixing import mixing_vector
from .._sphere.harmonics import variance_of
from .._sphere.masks import Filler, resample_mask, sky_fraction_of
from .._sphere.pixels import to_ring


class Cached:
    """Gives an immutable object a store of derived values, left out of pickles."""

    @property
    def cache(self) -> dict[Any, Any]:
        return vars(self).setdefault("_cache", {})

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_cache"}


@dataclass(frozen=True, eq=False, repr=False)
class Frame(Cached):
    instrument: Instrument | None
    nsides: tuple[int, ...]
    fields: str
    nest: bool
    n_iter: int
    remove_dipole: bool
    output_fwhm: float | None
    windows: np.ndarray  # (band, ℓ)
    beams: np.ndarray  # (channel, ℓ), zero where the channel cannot be deconvolved
    working_beam: np.ndarray  # (ℓ,), shared by the channels in every band
    mask: np.ndarray | None  # NESTED weights at `nside`
    emphasis: np.ndarray | None = None  # (field, ℓ), only while measuring covariances

    @property
    def nside(self) -> int:
        return max(self.nsides)

    @property
    def lmax(self) -> int:
        return self.windows.shape[1] - 1

    @property
    def n_channels(self) -> int:
        return len(self.nsides)

    @property
    def n_bands(self) -> int:
        return len(self.windows)

    @property
    def names(self) -> tuple[str, ...]:
        numbers = tuple(map(str, range(self.n_channels)))
        return numbers if self.instrument is None else self.instrument.names

    @property
    def used(self) -> np.ndarray:
        """Which channels take part in each band, as (band, channel)."""
        if "used" not in self.cache:
            self.cache["used"] = ~((self.windows != 0) @ (self.beams < BEAM_FLOOR).T)
        return self.cache["used"]

    @property
    def bands(self) -> list[int]:
        """The bands that any channel resolves."""
        return np.flatnonzero(self.used.any(axis=1)).tolist()

    def coverage(self) -> np.ndarray:
        """Return Σh² over the bands that each channel takes part in."""
        return self.used.T @ self.windows**2

    def channels(self, band: int) -> np.ndarray:
        return np.flatnonzero(self.used[band])

    def window(self, band: int) -> np.ndarray:
        """Return h_ℓ up to the band's highest multipole."""
        return np.trim_zeros(self.windows[band], "b")

    def describe(self, band: int) -> str:
        ell = np.flatnonzero(self.windows[band])
        return f"band {band} (ℓ = {ell[0]} to {ell[-1]})"

    def to_working(self) -> np.ndarray:
        """Return the filters from each channel's own beam to the working beam."""
        inverse = np.zeros_like(self.beams)
        np.divide(1, self.beams, out=inverse, where=self.beams > 0)
        return self.working_beam * inverse

    def to_output(self) -> np.ndarray:
        """Return the filters from the working beam to each channel's output beam."""
        if self.output_fwhm is not None:
            return np.ones_like(self.beams)
        return self.beams / np.maximum(self.working_beam, BEAM_FLOOR)

    def analysis_filters(self, band: int) -> np.ndarray:
        """Return the filters into a band, as (field, channel in band, ℓ)."""
        window = self.window(band)
        filters = self.to_working()[self.channels(band), : window.size] * window
        if self.emphasis is None:
            return np.broadcast_to(filters, (len(self.fields), *filters.shape))
        return filters * self.emphasis[:, None, : window.size]

    def emphasised(self, emphasis: np.ndarray | None) -> "Frame":
        return self if emphasis is None else replace(self, emphasis=emphasis)

    def modes(self, band: int) -> float:
        """Return N = Σ(2ℓ+1)(h_ℓ b_ℓ)², the band's modes over the whole sky."""
        return (
            4
            * np.pi
            * float(variance_of((self.windows[band] * self.working_beam) ** 2))
        )

    def mixing(self, components: list[Any], band: int) -> np.ndarray:
        """Return mixing vectors as columns, for the channels of a band."""
        vectors = [
            mixing_vector(c, self.instrument, self.n_channels) for c in components
        ]
        return np.reshape(vectors, (-1, self.n_channels)).T[self.channels(band)]

    @property
    def sky_fraction(self) -> float:
        return sky_fraction_of(self.mask)

    def observed(self, nside: int) -> np.ndarray | None:
        """Return which RING pixels the mask leaves."""
        if self.mask is None:
            return None
        if ("observed", nside) not in self.cache:
            self.cache["observed", nside] = to_ring(resample_mask(self.mask, nside) > 0)
        return self.cache["observed", nside]

    def fillers(self) -> dict[int, Filler]:
        """Return what fills the masked sky, for each nside. Large, so not kept."""
        if self.mask is None:
            return {}
        return {n: Filler(resample_mask(self.mask, n) > 0) for n in set(self.nsides)}

    def public(self, values: np.ndarray) -> np.ndarray:
        """Drop the leading axis of fields when there is only temperature."""
        return values[0] if self.fields == "T" else values

    def check_same(self, other: "Frame") -> None:
        if self is other:
            return
        for field in fields(self):
            ours, theirs = getattr(self, field.name), getattr(other, field.name)
            arrays = isinstance(ours, np.ndarray) or isinstance(theirs, np.ndarray)
            if not (np.array_equal(ours, theirs) if arrays else ours == theirs):
                raise ValueError(
                    f"This step was fitted on needlet coefficients that differ from "
                    f"these in their {field.name}. Fit the whole pipeline again."
                )

    def __repr__(self) -> str:
        return (
            f"{self.n_channels} channels, {self.n_bands} bands, "
            f"nside {self.nside}, lmax {self.lmax}, fields {self.fields}"
        )
