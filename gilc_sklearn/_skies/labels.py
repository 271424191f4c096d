"""What maps say of themselves, which travels from their files to the outputs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._checks import check_choice, warn
from .._instrument.instrument import Instrument

_SYSTEMS = {"G": "Galactic", "C": "celestial", "E": "ecliptic", "B": "B1950"}
_FAR = 0.15  # in ln ν
_MEND = "If the header is wrong, pass frequencies= (file_frequency in a run file)."


@dataclass(frozen=True)
class Label:
    """One channel's map. Whatever its file does not state is None."""

    file: str | None = None  # without its folder
    frequency: float | None = None  # GHz
    coordinates: str | None = None
    file_unit: str | None = None
    unit: str | None = None  # that the map was converted to


@dataclass(frozen=True)
class Labels:
    """A sky's. A plain array has none."""

    coordinates: str | None = None  # as settled for all the channels
    channels: tuple[Label, ...] = ()

    def systems(self, n_channels: int) -> list[str | None]:
        """Return each channel's coordinates."""
        if self.coordinates or len(self.channels) != n_channels:
            return [self.coordinates] * n_channels
        return [label.coordinates for label in self.channels]


def check_coordinates(name: str, found: str | None, expected: str | None) -> None:
    if found and expected and found != expected:
        raise ValueError(
            f"{name} is in {_SYSTEMS[found]} coordinates, but the maps of the fit are "
            f"in {_SYSTEMS[expected]} ones. Rotate it with healpy.Rotator; a mask also "
            "turns if rotate_to= is set. If a header is wrong, read that file with "
            "coordinates='G', 'C' or 'E', or correct the map's WCS."
        )


def common_coordinates(labels: Sequence[Label], given: str | None) -> str | None:
    if given == "each":
        return None
    if given is not None:
        return check_choice("coordinates", given, _SYSTEMS)
    stated = {label.coordinates: label.file for label in labels}
    silent = stated.pop(None, None)
    listed = " and ".join(f"{file} is in {system}" for system, file in stated.items())
    if len(stated) > 1:
        raise ValueError(
            f"The maps are in two coordinate systems: {listed}. To join them, read "
            "them with coordinates='each' and give the pipeline rotate_to=. If a "
            "header is wrong, name the true system with coordinates='G', 'C' or 'E'."
        )
    if stated and silent:
        warn(
            f"{silent} states no coordinate system, and {listed}. Both are taken to be "
            "in that one: confirm it with coordinates=."
        )
    return next(iter(stated), None)


def _distances(stated: float, frequencies: np.ndarray) -> np.ndarray:
    """Return |ln ratio| to each channel. A bare number may be in MHz or Hz too."""
    options = [
        np.abs(np.log(stated * scale / frequencies)) for scale in (1, 1e-3, 1e-9)
    ]
    return min(options, key=np.min)


def by_frequency(labels: Sequence[Label], instrument: Instrument) -> list[int]:
    """Return the channel that each file's frequency points to; by default, its own."""
    distances = {
        channel: _distances(label.frequency, instrument.frequencies)
        for channel, label in enumerate(labels)
        if label.frequency
    }
    nearer = {c: int(d.argmin()) for c, d in distances.items() if d.min() < d[c] / 3}
    # Nominal and effective frequencies differ, so a small offset counts only in a swap.
    moved = {
        c: to for c, to in nearer.items() if to in nearer or distances[c][c] > _FAR
    }
    return [moved.get(channel, channel) for channel in range(len(labels))]


def check_frequencies(
    labels: Sequence[Label], instrument: Instrument, mild: bool
) -> None:
    """Refuse files of other channels and, if `mild`, warn of files of none."""
    for channel, other in enumerate(by_frequency(labels, instrument)):
        label, ghz = labels[channel], instrument.frequencies[channel]
        problem = (
            f"{label.file} states a frequency of {label.frequency or 0:g} GHz, but is "
            f"given for channel {instrument.names[channel]}, at {ghz:g} GHz."
        )
        if other != channel:
            raise ValueError(f"{problem} Put the files in the channels' order. {_MEND}")
        if (
            mild
            and label.frequency
            and _distances(label.frequency, np.array([ghz])) > _FAR
        ):
            warn(f"{problem} Check that it is the right file. {_MEND}")


def check_labels(labels: Labels, instrument: Instrument | None) -> None:
    """Check that a sky was read for this instrument."""
    if instrument is None or len(labels.channels) != len(instrument):
        return
    check_frequencies(labels.channels, instrument, mild=False)
    for label, unit in zip(labels.channels, instrument.units, strict=True):
        if label.unit not in (None, unit):
            raise ValueError(
                f"{label.file} was read into {label.unit}, but its channel is in "
                f"{unit}. Read it with the pipeline's own Instrument."
            )
