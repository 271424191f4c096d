"""From the masks that a user gives, and the bad pixels, to a fitted `Mask`."""

from collections.abc import Iterable
from functools import reduce
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from .._checks import per_channel, warn
from .._instrument.instrument import Instrument
from .._instrument.mixing import mixing_vector
from .._pixels import Healpix, Pixelisation, lost_wcs_hint
from .._skies import Skies
from .._skies.layout import Layout
from .._skies.maps import Placement, coordinates_of, is_several
from .mask import Mask, bad_in_rings

Weights = tuple[Pixelisation, np.ndarray]


class NoSkyError(ValueError):
    """No channel has anything left to work on."""


def _warn_if_costly(
    pixels: Pixelisation, given: np.ndarray, coarsest: Pixelisation
) -> None:
    if coarsest.usual_lmax >= pixels.usual_lmax or coarsest.sector != pixels.sector:
        return
    before = pixels.mean(given)
    after = coarsest.mean(pixels.resample_mask(given, coarsest))
    if 0 < after < 0.8 * before:
        warn(
            f"The mask keeps {before:.0%} of the sky at its own {pixels}, but only "
            f"{after:.0%} at the maps' {coarsest}, where a pixel is masked if any part "
            "of it is. To keep more, pass healpy.ud_grade(mask, nside) > 0.5, or use "
            "finer maps."
        )


def region_of(given: Weights, mask: Mask) -> np.ndarray:
    """Return the output's observed pixels that lie mostly inside a user's region."""
    region, observed = given[0].resample(given[1], mask.pixels) > 0.5, mask.observed()
    return region if observed is None else region & observed


def listed_masks(
    given: ArrayLike | None,
    name: str,
    layout: Layout,
    placement: Placement,
    assumed: str | None,
) -> list[Weights]:
    """Return no mask, one for all in the run's system, or one for each in its own."""
    if given is None:
        return []
    sources = [getattr(pixels, "source", None) for pixels in layout.given]
    if not hasattr(given, "wcs") and (
        hint := lost_wcs_hint(getattr(given, "shape", ()))
    ):
        raise ValueError(
            f"{name} has the shape {np.shape(given)}, which is not HEALPix.{hint}"
        )
    if is_several(given):
        pairs = zip(per_channel(name, given, len(sources)), sources, strict=True)
        whole = Healpix(1), np.ones(12, np.float32)
        return [
            whole if m is None else placement.weights(m, name, assumed or own)
            for m, own in pairs
        ]
    if all(sources) and not (assumed or coordinates_of(given)):
        warn(
            f"{name} states no coordinates, and is taken to be in those of rotate_to, "
            "not of the maps. Settle it with mask_coordinates= (in a run file, the "
            "mask's coordinates)."
        )
    return [placement.weights(given, name, assumed)]


def _times(weights: np.ndarray | None, factor: np.ndarray) -> np.ndarray:
    return factor if weights is None else weights * factor


def _own_gaps(skies: Skies) -> list[np.ndarray | None]:
    """Return each channel's good pixels, or None if all are."""
    good = [pixels.extent() for pixels in skies.pixels]
    for channels in skies.at_hand():
        for index, (values, pixels) in enumerate(
            zip(channels, skies.pixels, strict=True)
        ):
            if (bad := bad_in_rings(values, pixels)) is not None:
                good[index] = _times(good[index], ~bad)
    return good


def _common(masks: list[Weights], layout: Layout) -> np.ndarray | None:
    output, weights = layout.output, None
    for pixels, given in masks:
        resampled = pixels.resample_mask(given, output)
        weights = resampled if weights is None else np.minimum(weights, resampled)
    if weights is not None and weights.min() < 1:
        for pixels in set(layout.pixels) - {output}:
            if isinstance(pixels, Healpix) and isinstance(output, Healpix):
                weights *= (
                    pixels.resample_mask(output.resample_mask(weights, pixels), output)
                    > 0
                )
    return weights


def _union(masks: Iterable[Weights], target: Pixelisation) -> np.ndarray:
    return reduce(
        np.maximum, (p.resample_mask(weights, target) for p, weights in masks)
    )


def _each_channel(
    gaps: list[tuple[Pixelisation, np.ndarray | None]],
    groups: list[list[Weights]],
    instrument: Instrument | None,
) -> list[np.ndarray]:
    """Return every channel's own weights, in its own pixels."""
    found = []
    for channel, (pixels, good) in enumerate(gaps):
        own = (
            np.ones(pixels.n_pix, np.float32)
            if good is None
            else good.astype(np.float32)
        )
        for source, given in (group[channel % len(group)] for group in groups if group):
            own *= source.resample_mask(given, pixels)
        found.append((pixels, own))
    lit = mixing_vector("cmb", instrument, len(found)) != 0
    for channel, (pixels, own) in enumerate(found):
        if not lit[channel]:  # a tracer is of no use alone
            own *= _union(compress(found, lit), pixels) > 0
        if not own.any():
            kind = ValueError if any(w.any() for _, w in found) else NoSkyError
            raise kind(
                f"Its mask and its bad pixels leave no sky to channel {channel}. "
                "Remove it."
            )
    return [own for _, own in found]


def fitted_mask(
    masks: list[Weights], holed: list[Weights], each: bool, skies: Skies, layout: Layout
) -> Mask:
    """Join the user's masks with every bad pixel, for all channels or for `each`."""
    output, n_channels = layout.output, len(layout.pixels)
    for pixels, given in masks[:1]:
        _warn_if_costly(pixels, given, min(skies.pixels, key=lambda p: p.usual_lmax))
    gaps = list(zip(layout.pixels, _own_gaps(skies), strict=True))
    footprints: list[np.ndarray] = []
    if each and (
        any(good is not None for _, good in gaps) or max(len(masks), len(holed)) > 1
    ):
        own = _each_channel(gaps, [masks, holed], skies.instrument)
        footprints = [weights > 0 for weights in own]
        joint: np.ndarray | None = _union(zip(layout.pixels, own, strict=True), output)
    else:
        bad = [(pixels, good) for pixels, good in gaps if good is not None]
        joint = _common([*masks, *holed, *bad], layout)
    if joint is not None and not joint.any():
        raise NoSkyError(
            "The mask and the bad pixels leave no sky. In mask= and holes=, 1 means "
            "kept; check too that no channel is bad everywhere. If the channels cover "
            "different parts of the sky, pass footprints='each'."
        )
    filled = None
    if holed:
        # A hole inside a part that is masked anyway stays masked.
        rest = fitted_mask(masks, [], each, skies, layout)
        shown = rest.shown(n_channels if footprints else 1, 1)
        filled = np.array(
            [np.ones(output.n_pix, bool) if s is None else s for s in shown]
        )
    return Mask(
        output,
        None if joint is None or joint.min() == 1 else joint,
        tuple(footprints),
        layout.pixels if footprints else (),
        filled,
    )
