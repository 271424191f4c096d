"""Which coordinates each channel is in, and which pixels the output gets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._checks import check_choice, check_integer, is_number, per_channel, warn
from .._pixels import Harmonic, Healpix, Pixelisation, Rotated, Wedge, finest
from .._typing import PerChannel
from . import Label, Labels, Skies
from .labels import common_coordinates
from .maps import take

# Below this lmax the largest scales are the point, and get the sphere if it is small.
_LEAST_WEDGE_LMAX, _LARGEST_SPHERE = 600, 2**26


def place_channels(
    skies: Skies, given: PerChannel[str | None], rotate_to: str | None
) -> Labels:
    """Turn the skies' pixels to one system, and return labels that name it."""
    n_channels, labels = len(skies.pixels), skies.labels
    stated = labels.systems(n_channels)
    systems = [
        found if system is None else check_choice("coordinates", system, "GCEB")
        for system, found in zip(
            per_channel("coordinates", given, n_channels), stated, strict=True
        )
    ]
    for found, system in zip(stated, systems, strict=True) if skies.computed else ():
        if found not in (None, system):
            raise ValueError(
                f"X is a pipeline's output in {found!r} coordinates, but coordinates= "
                f"says {system!r}. Leave that out, so that it is not rotated twice."
            )
    channels = labels.channels
    if len(channels) != n_channels:
        channels = tuple(Label(f"Channel {c}", None, s) for c, s in enumerate(stated))
    if rotate_to is None:
        settled = [
            replace(c, coordinates=s) for c, s in zip(channels, systems, strict=True)
        ]
        target = common_coordinates(settled, None)
    else:
        target = check_choice("rotate_to", rotate_to, "GCEB")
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


def _default_pixels(inputs: Sequence[Pixelisation], each: bool) -> Pixelisation:
    # A cut-out would crop the other channels, so it is the last choice.
    if whole := [pixels for pixels in inputs if pixels.n_given == pixels.n_pix]:
        return finest(whole).unrotated
    chosen = max(inputs, key=lambda pixels: (pixels.usual_lmax, each * pixels.n_given))
    if isinstance(chosen, Rotated):
        raise ValueError(
            "A cut-out cannot hold its own rotated sky. Give output_pixels=."
        )
    seen = (p.resample_mask(p.to_rings(np.ones(p.n_given)), chosen) for p in {*inputs})
    if each and any(
        np.count_nonzero(s) > np.count_nonzero(chosen.from_rings(s)) for s in seen
    ):
        warn(
            f"The output is a {chosen}, which crops some channels. To keep all that "
            "they saw, give output_pixels= a map that covers it."
        )
    return chosen


def place_output(
    given: int | np.ndarray | None, skies: Skies, labels: Labels, nest: bool, each: bool
) -> tuple[Pixelisation, Labels]:
    """Return the output's pixels, and the labels with any coordinates they imply."""
    if given is None:
        pixels = _default_pixels(skies.pixels, each)
    elif is_number(given):
        pixels = Healpix(check_integer("output_pixels", given, 1), nest)
        if nest and pixels.nside & (pixels.nside - 1):
            raise ValueError(
                f"With nest=True, output_pixels must be a power of two, not {given}."
            )
    else:
        template = take(given, "output_pixels", nest)
        pixels, system = template.pixels, template.coordinates
        # A template cut from a channel shares its header, even one that was overruled.
        stated = skies.labels.systems(len(skies.pixels))
        shared = [
            s for s, p in zip(stated, skies.pixels, strict=True) if p is p.unrotated
        ]
        if pixels.n_given < pixels.n_pix and system not in shared:
            if labels.coordinates not in (None, system):
                raise ValueError(
                    f"output_pixels is a patch in {system!r} coordinates, but the "
                    f"output is in {labels.coordinates!r}. Set rotate_to={system!r}."
                )
            if system != "C":  # which a CAR map has by default
                labels = replace(labels, coordinates=system)
    if isinstance(pixels, Harmonic):
        pixels = Healpix(Healpix.resolving(pixels.safe_lmax - 1).nside, nest)
    return pixels, labels


def _on_whole_sphere(pixels: Pixelisation) -> Pixelisation:
    if isinstance(pixels, Rotated):
        return replace(pixels, inner=pixels.as_given)
    return pixels.as_given


def settle_sector(
    skies: Skies, output: Pixelisation, lmax: int
) -> tuple[Pixelisation, tuple[Pixelisation, ...]]:
    """Bring all the channels onto the output's wedge, or all onto the whole sphere.

    Return the output's pixels, and those that the channels came in if any was carried.
    """
    cuts = skies.instrument.mode_cuts if skies.instrument else ()
    if (
        not isinstance(output, Wedge)
        or any(cut and cut.m for cut in cuts)  # whose modes span the whole circle
        or (lmax < _LEAST_WEDGE_LMAX and output.as_given.n_pix < _LARGEST_SPHERE)
    ):
        skies.pixels = tuple(map(_on_whole_sphere, skies.pixels))
        return output.as_given, ()
    sources = skies.pixels
    if set(sources) == {output}:
        return output, ()
    skies.carry_onto(output, lmax)
    return output, sources
