"""How much memory a run takes. docs/speed.md sets it beside measurements."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from .._limits import available_memory, check_memory
from .._pixels import Pixelisation, Wedge
from .._sphere.tiling import Tiling

# Large scales can stand so far above the noise that float32 would blur the two.
_SMALLEST_COMPACT_BAND = 513
_GRIDS_AND_NODES = 4.5e9  # bytes that the two share, unless one band takes more
LARGEST_SIDE_BY_SIDE = 2000  # an lmax above which memory matters more than overlap


def grid_dtype(lmax: int, dtype: np.dtype) -> np.dtype:
    return dtype if lmax >= _SMALLEST_COMPACT_BAND else np.dtype(float)


def node_memory(tiling: Tiling, n_fields: int, n_channels: int) -> int:
    """Count five matrices a node: the covariance, the modes and the weights."""
    return 5 * 8 * n_fields * math.prod(tiling.node_shape) * n_channels**2


def room_for_grids(largest: float, nodes: Iterable[float]) -> float:
    """Return the bytes of grids to hold at once, given those of the largest band."""
    return max(min(4 * largest, _GRIDS_AND_NODES - sum(nodes)), largest)


def job_memory(
    n_channels: int,
    n_fields: int,
    pixels: Pixelisation,
    lmax: int,
    itemsize: int,
    threads: int,
    masked: bool,
    nodes: float = 0,
) -> float:
    """Estimate the bytes that a run takes beyond its input."""
    fold, rows = pixels.sector.fold, pixels.sector.height / np.pi
    n_maps, n_pix, n_modes = n_channels * n_fields, pixels.n_pix, lmax**2 / fold
    threads = min(threads, n_channels)
    legendre = 16 * min(n_fields, 2) * len(pixels.rings()["theta"]) * lmax / fold
    grid = (
        2
        * rows
        * n_maps
        * n_modes
        * grid_dtype(lmax, np.dtype(f"f{itemsize}")).itemsize
    )
    merged = n_maps * itemsize * n_modes
    # The analysis, the bands' grids and the output take their memory in turn.
    return (8 * n_maps * n_modes + 24 * masked * n_pix) + max(
        threads * (legendre + n_fields * (8 + 16 * masked) * n_pix),
        nodes + merged + room_for_grids(grid, [nodes]) + threads * legendre / 2,
        nodes + merged + n_maps * itemsize * n_pix + legendre,
    )


def check_fits(
    pixels: Sequence[Pixelisation],
    n_fields: int,
    lmax: int,
    itemsize: int,
    threads: int,
    masked: bool,
    completing: bool,
    unread: bool = False,
) -> None:
    """Refuse a job too large for memory, counting its input if that is `unread`."""
    output, n_maps = max(pixels, key=lambda each: each.n_pix), len(pixels) * n_fields
    masked = masked or output.n_given < output.n_pix
    needed = job_memory(len(pixels), n_fields, output, lmax, itemsize, threads, masked)
    needed += unread * n_maps * output.n_given * itemsize
    if completing:  # every channel is then held twice, whole and in float64
        needed += 16 * n_fields * sum(each.n_pix for each in pixels)
    shrink = np.ceil(np.sqrt(needed / max(available_memory(), 1)))
    check_memory(
        needed,
        f"A run on {len(pixels)} channels at {output} and lmax {lmax}",
        f"Pixels {shrink:.0f} times as wide, with lmax {lmax // shrink:.0f}, would "
        "fit. float32 maps and fewer n_jobs help too."
        + " Or use separate_in_tiles, as `gilc run` does."
        * isinstance(output, Wedge),
    )
