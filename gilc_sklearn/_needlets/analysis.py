"""From maps to harmonic coefficients, and on to each band's grid."""

import math
from collections.abc import Iterator

import numpy as np

from .._parallel import Workers
from .._skies import SPLIT_HINT, Skies
from .._sphere import harmonics, pixels
from .._sphere.masks import Filler, without_dipole
from .._sphere.tiling import Tiling
from .frame import Frame

# Large scales can stand so far above the noise that float32 would blur the two.
_SMALLEST_COMPACT_BAND = 513


def bad_ring_pixels(values: np.ndarray, nest: bool) -> np.ndarray | None:
    bad = pixels.bad_pixels(values)
    return pixels.to_ring(bad) if nest and bad is not None else bad


def check_layout(frame: Frame, skies: Skies) -> None:
    if len(skies.nsides) != frame.n_channels:
        raise ValueError(
            f"{skies.name} has {len(skies.nsides)} channels, but the needlets were "
            f"fitted on {frame.n_channels}. {SPLIT_HINT}"
        )
    if skies.nsides != frame.nsides:
        raise ValueError(
            f"{skies.name} has the nsides {skies.nsides}, but the needlets were fitted "
            f"on {frame.nsides}. Use maps of those nsides, or fit again."
        )
    if skies.from_files and frame.nest:
        raise ValueError("read_sky returns RING maps, so nest must be False.")


def check_pixels(frame: Frame, channels: list[np.ndarray], name: str) -> None:
    """Refuse bad pixels that the fitted mask does not cover."""
    for label, values in zip(frame.names, channels, strict=False):
        nside = pixels.nside_of(values.shape[-1])
        bad, observed = bad_ring_pixels(values, frame.nest), frame.observed(nside)
        if bad is None:
            continue
        if count := np.count_nonzero(bad if observed is None else bad & observed):
            raise ValueError(
                f"Channel {label} of {name} has {count} bad pixels (NaN, infinite, "
                "UNSEEN or masked) outside the mask that the needlets were fitted "
                "with. Fit again with a mask= that covers them."
            )


def analyse_channel(
    frame: Frame, values: np.ndarray, fillers: dict[int, Filler], threads: int
) -> np.ndarray:
    """Return one channel's a_ℓm at its own beam, as (field, coefficient)."""
    nside = pixels.nside_of(values.shape[-1])
    maps = np.ma.getdata(values)
    with np.errstate(invalid="ignore", over="ignore"):  # behind the mask, anything goes
        maps = np.ascontiguousarray(pixels.to_ring(maps) if frame.nest else maps, float)
    if frame.remove_dipole and frame.fields != "EB":
        maps = np.vstack([without_dipole(maps[0], frame.observed(nside)), maps[1:]])
    # A coarser channel cannot be analysed as far as the finest.
    lmax = frame.lmax if nside == frame.nside else min(frame.lmax, 5 * nside // 2)
    if fillers:
        maps = np.array([fillers[nside].diffuse(stokes) for stokes in maps])
        if frame.fields != "T":
            fillers[nside].purify(maps[-2:], lmax, threads)
    alm = harmonics.analyse(maps, lmax, frame.n_iter, threads)
    if lmax == frame.lmax:
        return alm
    padded = np.zeros((len(alm), harmonics.n_coefficients(frame.lmax)), complex)
    padded[:, harmonics.degrees(frame.lmax) <= lmax] = alm
    return padded


def analyse_sky(
    frame: Frame, channels: list[np.ndarray], workers: Workers
) -> np.ndarray:
    """Return a sky's a_ℓm, each channel at its own beam, as (field, channel, ·)."""
    size = harmonics.n_coefficients(frame.lmax)
    alms = np.empty((len(frame.fields), len(channels), size), complex)
    fillers = frame.fillers()

    def analyse(channel: int, threads: int) -> None:
        alms[:, channel] = analyse_channel(frame, channels[channel], fillers, threads)

    workers.map_transforms(analyse, range(len(channels)), "Analysing maps")
    alms.flags.writeable = False
    return alms


def each_alms(frame: Frame, skies: Skies, workers: Workers) -> Iterator[np.ndarray]:
    """Analyse one sky at a time."""
    check_layout(frame, skies)
    for index in range(len(skies)):
        channels = skies[index]
        check_pixels(frame, channels, skies.name)
        yield analyse_sky(frame, channels, workers)


def grid_dtype(lmax: int, dtype: np.dtype) -> np.dtype:
    return dtype if lmax >= _SMALLEST_COMPACT_BAND else np.dtype(float)


def batches(tilings: dict[int, Tiling]) -> list[dict[int, Tiling]]:
    """Group bands so that the grids held at once stay within a few of the largest."""
    sizes = {band: math.prod(tiling.grid_shape) for band, tiling in tilings.items()}
    groups: list[dict[int, Tiling]] = []
    room = 0
    for band in sorted(tilings, key=lambda band: -sizes[band]):
        if sizes[band] > room:
            groups.append({})
            room = 4 * max(sizes.values())
        groups[-1][band] = tilings[band]
        room -= sizes[band]
    return groups


def band_grids(
    frame: Frame,
    alms: np.ndarray,
    tilings: dict[int, Tiling],
    dtype: np.dtype,
    workers: Workers,
) -> dict[int, np.ndarray]:
    """Return each band's coefficients as (field, channel in band, ring, φ)."""
    filters = {band: frame.analysis_filters(band) for band in tilings}
    grids = {
        band: np.empty(
            (*filters[band].shape[:2], *tiling.grid_shape),
            grid_dtype(tiling.lmax, dtype),
        )
        for band, tiling in tilings.items()
    }

    def synthesise(task: tuple[int, int], threads: int) -> None:
        band, slot = task
        for field, alm in enumerate(alms[:, frame.channels(band)[slot]]):
            in_band = harmonics.filtered(alm, frame.lmax, filters[band][field, slot])
            harmonics.synthesise_grid(grids[band][field, slot], in_band, threads)

    tasks = [(band, slot) for band in tilings for slot in range(grids[band].shape[1])]
    workers.map_transforms(synthesise, tasks, "Splitting into bands")
    return grids


def band_alms(frame: Frame, alms: np.ndarray, band: int) -> np.ndarray:
    """Return a band's a_ℓm as (field, channel in band, coefficient)."""
    pairs = zip(
        frame.channels(band), frame.analysis_filters(band).swapaxes(0, 1), strict=True
    )
    return np.stack(
        [harmonics.filtered(alms[:, c], frame.lmax, f) for c, f in pairs], axis=1
    )
