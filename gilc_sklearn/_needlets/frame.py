"""The parts that together fix the linear map from skies to needlet coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._instrument.instrument import Instrument
from .._instrument.mixing import Component, mixing_vector
from .._masks.mask import Mask
from .._masks.prediction import Completion
from .._pixels import Harmonic, Pixelisation, Wedge, describe
from .._pixels.labelled import label_of, labelled
from .._skies import SPLIT_HINT, Label, Labels, Skies, SkiesLike, Sky
from .._skies.labels import check_coordinates, check_labels
from .._skies.layout import Layout
from .._skies.maps import Placement
from .._sphere.harmonics import n_coefficients, variance_of
from .bands import Bands
from .beams import Beams
from .splitting import Splitter


@dataclass(frozen=True, eq=False, repr=False)
class Frame:
    instrument: Instrument | None
    labels: Labels
    layout: Layout
    mask: Mask
    beams: Beams
    bands: Bands
    dipole_region: np.ndarray | None = None  # in the output's pixels
    completion: Completion | None = None  # if the channels' masks or pixels differ

    @property
    def pixels(self) -> Pixelisation:
        """The output's pixels."""
        return self.layout.output

    @property
    def fields(self) -> str:
        return self.layout.fields

    @property
    def lmax(self) -> int:
        return self.bands.windows.shape[1] - 1

    @property
    def n_channels(self) -> int:
        return len(self.layout.pixels)

    @property
    def is_fitted_to_maps(self) -> bool:
        """Whether the analysis depends on the values in the maps that were fitted."""
        return self.completion is not None or self.beams.gains is not None

    @property
    def names(self) -> tuple[str, ...]:
        numbers = tuple(map(str, range(self.n_channels)))
        return numbers if self.instrument is None else self.instrument.names

    @property
    def units(self) -> np.ndarray | None:
        """The channels', against the axes (channel, Stokes, pixel)."""
        return (
            np.reshape(self.instrument.units, (-1, 1, 1)) if self.instrument else None
        )

    @property
    def placement(self) -> Placement:
        rotates = any(pixels.unrotated is not pixels for pixels in self.layout.given)
        return Placement(self.layout.nest, self.labels.coordinates, rotates)

    def as_output(self, maps: np.ndarray, units: ArrayLike | None = None) -> np.ndarray:
        """Give maps in the output's pixels their labels. `units` is one for each."""
        shaped = self.pixels.shaped(maps, self.labels.coordinates)
        if (label := label_of(shaped)) is None:
            return shaped
        each = None if units is None else np.broadcast_to(units, (*maps.shape[:-1], 1))
        return labelled(shaped, replace(label, units=each, computed=True))

    def as_input(self, maps: Sequence[np.ndarray]) -> np.ndarray | Sky:
        """Give each channel's maps, ring by ring, the form and the gaps of X."""
        channels, labels = [], []
        for channel, pixels in enumerate(self.layout.pixels):
            values, own = maps[channel], pixels.unrotated
            system = getattr(pixels, "source", self.labels.coordinates)
            if isinstance(own, Harmonic):
                channels.append(self.public(own.analyse(values, own.safe_lmax)))
            else:
                if (seen := self.mask.seen_by(channel, pixels)) is not None:
                    values = np.where(seen, values, np.nan)
                channels.append(own.shaped(self.public(own.from_rings(values)), system))
            labels.append(Label(self.names[channel], None, system))
        if (
            all(label_of(each) and each.shape == channels[0].shape for each in channels)
            and self.layout.nest
        ):
            return np.stack(channels)
        systems = {label.coordinates for label in labels}
        return Sky(
            tuple(channels), systems.pop() if len(systems) == 1 else None, tuple(labels)
        )

    def view(self, X: SkiesLike, name: str = "X") -> Skies:
        """Return skies that are checked to be like those that were fitted on."""
        skies, wedge = self.loose_view(X, name, self.fields, 1), self.pixels
        pixels = self._expected(skies)
        if [p.as_given for p in skies.pixels] != [p.as_given for p in pixels]:
            raise ValueError(
                f"{name} has {describe(skies.pixels)}, but the needlets were fitted "
                f"on {describe(self.layout.given)}. Use such maps, or fit again."
            )
        skies.pixels = pixels
        if isinstance(wedge, Wedge) and set(pixels) != {wedge}:
            skies.carry_onto(wedge, self.lmax)
        return skies

    def _expected(self, skies: Skies) -> tuple[Pixelisation, ...]:
        """A channel that was carried onto a wedge may also come as it arrived there."""
        layout = self.layout
        return tuple(
            source
            if source.as_given == found.as_given or found.as_given != own.as_given
            else own
            for found, source, own in zip(
                skies.pixels, layout.given, layout.pixels, strict=True
            )
        )

    def loose_view(self, X: SkiesLike, name: str, fields: str, power: int) -> Skies:
        """The same in any pixels, and in a power of the channels' units."""
        layout = self.layout
        skies = Skies(X, fields, name, layout.nest, self.instrument, power)
        if len(skies.pixels) != self.n_channels:
            raise ValueError(
                f"{name} has {len(skies.pixels)} channels, but the needlets were "
                f"fitted on {self.n_channels}. {SPLIT_HINT}"
            )
        check_labels(skies.labels, self.instrument)
        # Whatever the fit's own maps stated is accepted again, even if overruled.
        earlier = [label.coordinates for label in self.labels.channels] or [
            None
        ] * self.n_channels
        stated = skies.labels.systems(self.n_channels)
        for found, before, pixels in zip(
            stated, earlier, self._expected(skies), strict=True
        ):
            if found != before:
                check_coordinates(
                    name, found, getattr(pixels, "source", self.labels.coordinates)
                )
        return skies

    def splitter(self, emphasis: np.ndarray | None = None) -> Splitter:
        """Return the filters into the bands, times a (field, ℓ) emphasis if given."""
        filters = self.beams.to_working()
        return Splitter(
            self.bands,
            filters if emphasis is None else filters * emphasis[:, None],
            self.mask.colatitudes,
        )

    def modes(self, band: int) -> float:
        """Return N = Σ(2ℓ+1)(h_ℓ b_ℓ)², the band's modes over the whole sky."""
        power = (self.bands.windows[band] * self.beams.working) ** 2
        return 4 * np.pi * float(variance_of(power))

    def mixing(self, components: Sequence[Component], band: int) -> np.ndarray:
        """Return mixing vectors as columns, for the channels of a band."""
        vectors = [
            mixing_vector(c, self.instrument, self.n_channels) for c in components
        ]
        return np.reshape(vectors, (-1, self.n_channels)).T[self.bands.channels(band)]

    def cmb_responses(self) -> np.ndarray:
        """Return what multiplies the CMB's temperature, as (channel, ℓ)."""
        vector = mixing_vector("cmb", self.instrument, self.n_channels)
        responses = vector[:, None] * self.beams.true()[0]
        return responses * (
            self.beams.filtering.allowed() if self.beams.filtering else 1
        )

    def in_range(self) -> np.ndarray:
        """Return Σh² over the bands that lie in each channel's stated range of ℓ."""
        windows, filtering = self.bands.windows, self.beams.filtering
        if filtering is None:
            return np.ones((self.n_channels, self.lmax + 1))
        return ~(~filtering.allowed() @ (windows != 0).T) @ windows**2

    @property
    def n_coefficients(self) -> int:
        return n_coefficients(self.lmax, self.pixels.sector.fold)

    def with_every_order(self, alms: np.ndarray) -> np.ndarray:
        """Take (field, map, ·) as they are worked on to healpy's order."""
        if self.pixels.sector.fold == 1:
            return alms
        each = (self.pixels.with_every_order(a, self.lmax) for a in alms.swapaxes(0, 1))
        return np.stack(list(each), axis=1)

    def public(self, values: np.ndarray) -> np.ndarray:
        """Drop the leading axis of fields when there is only temperature."""
        return values[0] if self.fields == "T" else values

    def check_same(self, other: "Frame") -> None:
        if self is other:
            return
        theirs = _settings(other)
        for name, ours in _settings(self).items():
            if not _equal(ours, theirs[name]):
                raise ValueError(
                    f"This step was fitted on needlet coefficients that differ from "
                    f"these in their {name}. Fit the whole pipeline again."
                )

    def __repr__(self) -> str:
        return (
            f"{self.n_channels} channels, {len(self.bands)} bands, "
            f"{self.pixels}, lmax {self.lmax}, fields {self.fields}"
        )


def _settings(frame: Frame) -> dict[str, object]:
    return {
        "instrument": frame.instrument,
        **vars(frame.layout),
        "output_fwhm": frame.beams.output_fwhm,
        "windows": frame.bands.windows,
        "beams": frame.beams.own,
        "responses": frame.beams.responses(),
        "mask": frame.mask.weights,
        "footprints": np.concatenate(
            [[], *(np.packbits(f) for f in frame.mask.footprints)]
        ),
        "dipole_mask": frame.dipole_region,
    }


def _equal(ours: object, theirs: object) -> bool:
    if isinstance(ours, np.ndarray) and isinstance(theirs, np.ndarray):
        return np.array_equal(ours, theirs)
    return type(ours) is type(theirs) and ours == theirs
