"""Measuring the covariances in each band's windows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._algebra.subspace import above_noise
from .._masks.dipoles import without_cmb_dipole
from .._needlets.frame import Frame
from .._needlets.splitting import SplitSky
from .._parallel import Workers
from .._sphere import harmonics
from .._sphere.grids import WHOLE
from .._sphere.tiling import Tiling
from .channel_sets import Sets, channel_sets, hidden_from, refined
from .pooling import Pool, local_covariances


class Kind(NamedTuple):
    """What the choice of a method needs to know of covariances not yet measured."""

    two_windows: bool
    shared: bool
    noiseless: bool


@dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    frame: Frame
    emphasis: np.ndarray | None  # (field, ℓ): the weighting of multipoles, if any
    tilings: dict[int, Tiling]
    matrices: dict[int, np.ndarray]  # (field, node row, node column, n, n)
    n_skies: int
    means: dict[int, np.ndarray]  # (field, n, n): over all the observed sky
    quiet: dict[int, np.ndarray]  # the same over its half with the least foregrounds
    narrow: "Covariance | None" = None  # unweighted, for finding modes
    # Where not every node uses every channel. The means are (set, field, n, n)
    sets: Mapping[int, Sets] = field(default_factory=dict)
    set_means: Mapping[int, np.ndarray] = field(default_factory=dict)
    shared: bool = False  # E and B have the mean of their two
    noiseless: bool = False  # `matrices` are those of two splits with each other
    # The first sky's first field at the working beam, for the self-check. Never saved.
    large_scales: np.ndarray | None = None

    @property
    def kind(self) -> Kind:
        return Kind(self.narrow is not None, self.shared, self.noiseless)

    def seen(self, band: int) -> np.ndarray | None:
        return self.sets[band].seen if band in self.sets else None

    def hide(self, band: int, matrices: np.ndarray) -> np.ndarray:
        """Take out of matrices on the nodes the channels that did not see them."""
        return hidden_from(matrices, self.seen(band), self.scales(band))

    def usable(self, field: int, band: int) -> np.ndarray:
        return self.hide(band, self.matrices[band][field])

    @property
    def sizes(self) -> dict[int, int]:
        return {band: matrices.size for band, matrices in self.matrices.items()}

    def scales(self, band: int) -> np.ndarray:
        """Return the typical rms of each channel in a band."""
        variances = np.diagonal(self.matrices[band], axis1=-2, axis2=-1)
        return np.sqrt(variances.mean(axis=(0, 1, 2)))


def _less_noise(
    frame: Frame, data: Covariance, noise: dict[int, np.ndarray]
) -> Covariance:
    """Turn the covariances of a mean of two splits into those of one with the other."""
    matrices = {}
    for band, tiling in data.tilings.items():
        n_modes = frame.mask.window_shares(tiling) * frame.bands.n_modes(band)
        scatter = np.sqrt(len(frame.bands.channels(band)) / n_modes)
        total, part = (data.hide(band, m[band]) for m in (data.matrices, noise))
        matrices[band] = above_noise(total, part, scatter[..., None])
        if (seen := data.seen(band)) is not None:
            # The huge variances that hide a channel must not enter its `scales`.
            both = seen[..., None] & seen[..., None, :]
            matrices[band] = np.where(both, matrices[band], data.matrices[band])
    return replace(data, matrices=matrices, noiseless=True)


def measure_covariance(
    frame: Frame,
    skies: Iterable[SplitSky],
    tilings: tuple[dict[int, Tiling], dict[int, Tiling]],
    emphasis: np.ndarray | None,
    workers: Workers,
    keep_grids: bool,
    *,
    shared: bool = False,
    centre: bool = False,
    half_difference: np.ndarray | None = None,
) -> Covariance:
    """Pool the skies. With `keep_grids`, each keeps what the weights can reuse."""
    plans, sets = [dict(cells) for cells in tilings], {}
    for band in tilings[0] if frame.mask.footprints else ():
        # Both windows get the same cells, so that they agree on each node's channels.
        fine = refined(max((p[band] for p in plans if p), key=lambda t: t.n_rows))
        if (found := channel_sets(frame.mask, frame.bands, band, fine)) is not None:
            sets[band] = found
            for plan in filter(None, plans):
                plan[band] = replace(
                    fine,
                    sigma=plan[band].sigma or tuning.WHOLE_SKY_SIGMA,
                    stokes=plan[band].stokes,
                    hole=plan[band].hole,
                )
    wide = Pool(frame.mask, plans[0], workers, sets, shared, centre)
    narrow = Pool(frame.mask, plans[1], workers, sets if plans[1] else {}, shared)
    weighted, large_scales = frame.splitter(emphasis), None
    for sky in skies:
        if large_scales is None and frame.pixels.sector == WHOLE:
            lowest = frame.beams.to_working()[0, :, : tuning.LAST_CHECKED + 1]
            large_scales = harmonics.filtered(sky.alms[0], frame.lmax, lowest)
        if frame.layout.cmb_dipole:
            alms = without_cmb_dipole(sky.alms, frame.lmax, frame.cmb_responses())
            sky = SplitSky(sky.splitter, alms, sky.dtype)
        wide.add(sky, keep_grids and not narrow.tilings, weighted)
        narrow.add(sky, keep_grids)
        del sky  # before the next one is made

    def finished(pool: Pool, emphasis: np.ndarray | None) -> Covariance:
        found = pool.local(), pool.n_skies, pool.means(), pool.quiet(frame)
        return Covariance(
            frame,
            emphasis,
            pool.tilings,
            *found,
            None,
            sets,
            pool.means_by_set(),
            shared,
        )

    covariance = replace(finished(wide, emphasis), large_scales=large_scales)
    if half_difference is not None:
        noise = [SplitSky(weighted, half_difference, np.dtype(float))]
        own = local_covariances(noise, frame.mask, wide.tilings, workers, sets, shared)
        return _less_noise(frame, covariance, own)
    return (
        replace(covariance, narrow=finished(narrow, None))
        if narrow.tilings
        else covariance
    )
