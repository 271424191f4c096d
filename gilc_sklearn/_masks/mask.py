"""Which part of the sky was observed, and with what weight."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._memo import digest, keep, recalled, remembered
from .._parallel import Workers
from .._pixels import Healpix, Pixelisation, bad_pixels
from .._sphere.harmonics import power_spectrum
from .._sphere.tiling import Tiling

_SPECTRUM_LMAX = 128


@dataclass(frozen=True, eq=False)
class Mask:
    pixels: Pixelisation
    weights: np.ndarray | None  # from 0 to 1; None is the whole sky
    # If the channels' footprints differ: each one's, in its own pixels. The weights are
    # then those of their union.
    footprints: tuple[np.ndarray, ...] = ()
    channel_pixels: tuple[Pixelisation, ...] = ()
    holes: np.ndarray | None = None  # (1 or channel, pixel): valid once filled
    sky_fraction: float = field(init=False)
    # Of the rings on which an output can be valid, if the sky is cut:
    colatitudes: np.ndarray | None = field(init=False)
    key: tuple[Pixelisation, bytes] = field(init=False)  # for work on the weights

    def __post_init__(self) -> None:
        kept = 1.0 if self.weights is None else self.pixels.mean(self.weights)
        object.__setattr__(self, "sky_fraction", kept)
        object.__setattr__(self, "colatitudes", self._colatitudes())
        object.__setattr__(
            self, "key", (self.pixels, digest(self.weights, self.colatitudes))
        )

    @property
    def is_cut(self) -> bool:
        return self.weights is not None

    @property
    def power_share(self) -> float:
        """The share of a field's power that is in a_ℓm, which count every copy."""
        return self.sky_fraction * self.pixels.sector.fold

    def observed(self, pixels: Pixelisation | None = None) -> np.ndarray | None:
        """Return which pixels are left: by default, the mask's own."""
        if self.weights is None:
            return None
        if pixels is None or pixels == self.pixels:
            return self.weights > 0
        return self.pixels.resample_mask(self.weights, pixels) > 0

    @property
    def channel_fractions(self) -> list[float]:
        """The sky fraction of each footprint, if they differ."""
        pairs = zip(self.footprints, self.channel_pixels, strict=True)
        return [pixels.mean(seen) for seen, pixels in pairs]

    @property
    def least_fraction(self) -> float:
        return min([self.sky_fraction, *self.channel_fractions])

    def _colatitudes(self) -> np.ndarray | None:
        if (shown := self.observed()) is None:
            return None
        if self.holes is not None:
            shown = shown | self.holes.any(axis=0)
        return self.pixels.rings()["theta"][self.pixels.rings_with(shown)]

    def seen_by(self, channel: int, pixels: Pixelisation) -> np.ndarray | None:
        """Return which pixels one channel observed."""
        if not self.footprints:
            return self.observed(pixels)
        return (
            self.channel_pixels[channel].resample_mask(self.footprints[channel], pixels)
            > 0
        )

    def on_pixels(self, grid: Pixelisation, n_channels: int) -> list[np.ndarray]:
        """Return which of a coarse grid's pixels each channel saw nearly whole."""
        if self.footprints:
            return [
                part > 0.9 for part in self.coverages(grid, np.arange(n_channels))[1:]
            ]
        seen = self.observed()
        part = np.ones(grid.n_pix) if seen is None else self.pixels.resample(seen, grid)
        return [part > 0.9] * n_channels

    def coverages(self, grid: Pixelisation, channels: np.ndarray) -> list[np.ndarray]:
        """Return the share of a grid's pixels seen by any channel, then by each."""
        each = [
            self.channel_pixels[c].resample(self.footprints[c], grid) for c in channels
        ]
        return [np.max(each, axis=0), *each]

    def shown(self, n_outputs: int, needed: int) -> list[np.ndarray | None]:
        """Return where each output is valid, if `needed` channels must see a pixel."""
        shown, holes = self.observed(), self.holes
        if self.footprints:
            each = np.array(
                [self.seen_by(c, self.pixels) for c in range(len(self.footprints))]
            )
            each |= False if holes is None else holes
            shown = each.sum(axis=0) >= needed
            if n_outputs > 1:
                return list(each & shown)
        elif shown is not None and holes is not None:
            shown = shown | holes.any(axis=0)
        return [shown] * n_outputs

    def valid(self, n_outputs: int, needed: int) -> list[np.ndarray]:
        """The same less any holes, whose inpainting is shown but is no measurement."""
        observed = self.observed()
        if observed is None:
            observed = np.ones(self.pixels.n_pix, bool)
        return [
            observed if shown is None else observed & shown
            for shown in self.shown(n_outputs, needed)
        ]

    def on_grids(
        self, tilings: dict[int, Tiling], workers: Workers
    ) -> dict[int, np.ndarray]:
        """Return the weights at each band's points, averaged to about their spacing."""
        if self.weights is None:
            return {}
        grids = {band: self._pixels_for(tiling) for band, tiling in tilings.items()}
        levels = sorted(set(grids.values()), key=lambda p: -p.usual_lmax)
        # Only HEALPix's averages are the same by any way down through the levels.
        way = () if isinstance(self.pixels, Healpix) else tuple(levels)
        keys = {band: ("grid", self.key, t, way) for band, t in tilings.items()}
        found = {band: recalled(key) for band, key in keys.items()}
        if missing := {b: tilings[b].lmax for b in found if found[b] is None}:
            values, finer = {self.pixels: self.weights}, self.pixels
            for pixels in levels:
                values[pixels], finer = finer.resample(values[finer], pixels), pixels
            found |= workers.map_bands(
                lambda b: self._sample(values[grids[b]], grids[b], tilings[b]),
                missing,
                "Sampling the mask",
            )
            for band in missing:
                keep(keys[band], found[band], found[band].nbytes)
        return found

    def _pixels_for(self, tiling: Tiling) -> Pixelisation:
        coarse = self.pixels.scratch(tiling.lmax)
        return coarse if coarse.usual_lmax < self.pixels.usual_lmax else self.pixels

    def _sample(
        self, values: np.ndarray, pixels: Pixelisation, tiling: Tiling
    ) -> np.ndarray:
        # A point's pixel lies on one of the two rings around it, which are often even.
        theta = tiling.grid.theta
        after = np.searchsorted(pixels.rings()["theta"], theta)
        masked, whole = (
            ~pixels.rings_with(other).take([after - 1, after], mode="clip").max(axis=0)
            for other in (values != 0, values != 1)
        )
        near = tiling.rings_near(self.colatitudes)
        grid = tiling.sample(
            lambda theta, phi: values[pixels.pixels_at(theta, phi)], ~(masked | whole)
        )
        grid[whole] = 1
        if near is not None:
            grid[~near] = 0
        return grid

    def node_shares(self, tiling: Tiling) -> np.ndarray:
        """Return each node's share of the observed sky."""
        shares = tiling.node_areas()
        if self.weights is not None and not tiling.is_global:
            cells = remembered(
                ("cells", self.key, tiling),
                lambda: tiling.cell_areas(self.on_grids({0: tiling}, Workers())[0]),
            )
            shares = tiling.around_nodes(cells)
        return shares / shares.sum()

    def window_shares(self, tiling: Tiling) -> np.ndarray:
        """Return the share of the whole sky that each node's covariance is worth."""
        if not tiling.sigma:
            return self.sky_fraction * self.node_shares(tiling)
        # A Gaussian window has the statistical weight of an area of 4πσ².
        return np.full((1, 1), min(tiling.sigma**2, self.sky_fraction))

    def spectrum(self) -> np.ndarray | None:
        """Return the large-scale C_ℓ of the weights."""
        if self.weights is None:
            return None
        return remembered(("spectrum", self.key), partial(self._spectrum, self.weights))

    def _spectrum(self, weights: np.ndarray) -> np.ndarray:
        coarse = Healpix.resolving(_SPECTRUM_LMAX - 1)
        values = self.pixels.resample(weights, coarse)
        alm = coarse.quadrature(np.array([values], float), _SPECTRUM_LMAX)
        return power_spectrum(alm, _SPECTRUM_LMAX)[0]


def bad_in_rings(values: np.ndarray, pixels: Pixelisation) -> np.ndarray | None:
    bad = bad_pixels(values)
    return None if bad is None else pixels.to_rings(bad)
