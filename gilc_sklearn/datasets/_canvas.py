"""What every component of a simulated sky is drawn with."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._instrument.instrument import Instrument
from .._pixels import Healpix
from .._skies import STOKES
from .._sphere import harmonics
from ..noise._models import NoiseModel

# A component gives, for a channel, the a_ℓm of its fields before the beam.
Harmonic = Callable[[int], np.ndarray]
# Or its Stokes maps, where the emission law varies over the sky.
Painted = Callable[[int], np.ndarray]


@dataclass(frozen=True)
class Canvas:
    instrument: Instrument
    pixels: Healpix
    lmax: int
    fields: str
    seed: int
    galaxy_seed: int
    noise: tuple[NoiseModel, ...] = ()  # in place of white noise at the depths
    r: float = 0  # the tensor-to-scalar ratio
    fold: int = 1  # how often Gaussian fields repeat around the pole

    @property
    def n_pix(self) -> int:
        return self.pixels.n_pix

    @cached_property
    def ell(self) -> np.ndarray:
        return np.arange(self.lmax + 1.0)

    def stream(self, name: str, galactic: bool = False) -> np.random.Generator:
        """Return a generator of its own, so that no draw disturbs any other."""
        seed = self.galaxy_seed if galactic else self.seed
        return np.random.default_rng([seed, zlib.crc32(name.encode())])

    def gaussian(
        self, name: str, spectrum: np.ndarray, galactic: bool = False
    ) -> np.ndarray:
        white = harmonics.white_coefficients(
            self.stream(name, galactic), self.lmax, self.fold
        )
        return harmonics.filtered(white, self.lmax, np.sqrt(spectrum))

    def power_law(self, slope: float) -> np.ndarray:
        """Return C_ℓ for a field of unit variance when all its scales are resolved."""
        ell = np.arange(max(self.lmax, 10_000) + 1.0)
        spectrum = np.where(ell >= 2, (ell + 4) ** slope, 0)
        return spectrum[: self.lmax + 1] / harmonics.variance_of(spectrum)

    def texture(self, name: str, slope: float) -> np.ndarray:
        """Return a Gaussian map of the Galaxy's structure, with a variance near 1."""
        alm = self.gaussian(name, self.power_law(slope), galactic=True)
        return self.pixels.synthesise(alm[None], self.lmax)[0].astype(np.float32)

    def scatter(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return the pixels of random places, which are the same at every nside."""
        theta = np.arccos(rng.uniform(-1, 1, count))
        return self.pixels.pixels_at(theta, rng.uniform(0, 2 * np.pi, count))

    def points(self, where: np.ndarray, flux: np.ndarray) -> np.ndarray:
        """Return a map of point sources, from brightness times solid angle."""
        sums = np.bincount(where, flux * self.n_pix / (4 * np.pi), self.n_pix)
        return sums.astype(float, copy=False)  # with no source, bincount gives integers

    def unpolarised(self, intensity: np.ndarray) -> np.ndarray:
        """Spread a map or its a_ℓm over the first axis that `fields` asks for."""
        return np.multiply.outer(
            [name == "I" for name in STOKES[self.fields]], intensity
        )
