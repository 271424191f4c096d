"""What maps say of themselves, which travels from their files to the outputs."""

from dataclasses import dataclass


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
