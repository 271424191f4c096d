"""Which coordinates each channel is in, and which pixels the output gets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._checks import check_choice, check_integer, is_number, per_channel
from .._pixels import Harmonic, Healpix, Pixelisation, Rotated, finest, recognise
from .._typing import PerChannel
from . import Label, Labels, Skies
from .labels import common_coordinates


def place_channels(
    skies: Skies, given: PerChannel[str | None], rotate_to: str | None
) -> Labels:
    """Turn the skies' pixels to one system, and return labels that name it."""
    n_channels, labels = len(skies.pixels), skies.labels
    stated = labels.systems(n_channels)
    systems = [
        found if system is None else check_choice("coordinates", system, "GCE")
        for system, found in zip(
            per_channel("coordinates", given, n_channels), stated, strict=True
        )
    ]
    channels = labels.channels
    if len(channels) != n_channels:
        channels = tuple(Label(f"Channel {c}", None, s) for c, s in enumerate(stated))
    if rotate_to is None:
        settled = [
            replace(c, coordinates=s) for c, s in zip(channels, systems, strict=True)
        ]
        target = common_coordinates(settled, None)
    else:
        target = check_choice("rotate_to", rotate_to, "GCE")
        if None in systems:
            raise ValueError(
                f"Channel {systems.index(None)} states no coordinates, so it cannot be "
                "rotated. Give coordinates=, for all the channels or for each."
            )
        skies.pixels = tuple(
            pixels if system in (None, target) else Rotated(pixels, str(system), target)
            for pixels, system in zip(skies.pixels, systems, strict=True)
        )
    return Labels(
        target,
        channels if labels.channels or (stated != systems and any(stated)) else (),
    )


def output_pixels(
    given: int | np.ndarray | None, inputs: Sequence[Pixelisation], nest: bool
) -> Pixelisation:
    if is_number(given):
        return Healpix(check_integer("output_pixels", given, 1), nest)
    if given is not None:
        pixels = recognise(np.atleast_1d(np.asanyarray(given)), nest, "output_pixels")
    else:
        # A cut-out would crop the other channels, so it is the last choice.
        whole = [each for each in inputs if each.n_given == each.n_pix]
        pixels = finest(whole or inputs).unrotated
        if not whole and isinstance(finest(inputs), Rotated):
            raise ValueError(
                "A cut-out cannot hold its own rotated sky. Give output_pixels=."
            )
    if isinstance(pixels, Harmonic):
        return Healpix(Healpix.resolving(pixels.safe_lmax - 1).nside, nest)
    return pixels
