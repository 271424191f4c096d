"""Pixels laid out in one coordinate system, seen from another."""

from collections.abc import Callable
from dataclasses import dataclass

import ducc0
import numpy as np
from scipy.spatial.transform import Rotation

from .._sphere.transforms import Rings
from .base import Pixelisation

# From celestial (J2000) axes: the IAU's Galactic pole and centre, and the obliquity.
_FROM_CELESTIAL = {
    "C": Rotation.identity(),
    "G": Rotation.from_euler(
        "ZYZ", [192.85948, 90 - 27.12825, 180 - 122.93192], True
    ).inv(),
    "E": Rotation.from_euler("x", -23.4392911, True),
}
# B1950 has the same Galactic axes, at the angles that first defined them.
_FROM_CELESTIAL["B"] = (
    Rotation.from_euler("ZYZ", [192.25, 90 - 27.4, 180 - 123], True)
    * _FROM_CELESTIAL["G"]
)


def _rotation(source: str, target: str) -> Rotation:
    return _FROM_CELESTIAL[target] * _FROM_CELESTIAL[source].inv()


def rotate_angles(
    theta: np.ndarray, phi: np.ndarray, source: str, target: str
) -> tuple[np.ndarray, np.ndarray]:
    points = np.stack(np.broadcast_arrays(theta, phi), axis=-1)
    vectors = ducc0.healpix.ang2vec(points) @ _rotation(source, target).as_matrix().T
    turned = ducc0.healpix.vec2ang(vectors)
    return turned[..., 0], turned[..., 1]


def _rotate(
    alms: np.ndarray, lmax: int, source: str, target: str, threads: int
) -> np.ndarray:
    """T, E and B all turn as scalars, which is what keeps Q and U right."""
    angles = _rotation(source, target).as_euler("zyz")
    return np.array([ducc0.sht.rotate_alm(alm, lmax, *angles, threads) for alm in alms])


@dataclass(frozen=True)
class Rotated(Pixelisation):
    """Angles and a_ℓm are in the `target` system, and maps stay as they were."""

    inner: Pixelisation
    source: str
    target: str

    def __str__(self) -> str:
        return f"{self.inner} in {self.source}"

    @property
    def unrotated(self) -> Pixelisation:
        return self.inner

    @property
    def as_given(self) -> Pixelisation:
        return self.inner.as_given

    @property
    def n_pix(self) -> int:
        return self.inner.n_pix

    @property
    def n_given(self) -> int:
        return self.inner.n_given

    @property
    def usual_lmax(self) -> int:
        return self.inner.usual_lmax

    @property
    def safe_lmax(self) -> int:
        return self.inner.safe_lmax

    def needs_iteration(self, lmax: int) -> bool:
        return self.inner.needs_iteration(lmax)

    def check_lmax(self, lmax: int) -> None:
        self.inner.check_lmax(lmax)

    def rings(self) -> Rings:
        return self.inner.rings()

    def areas(self) -> np.ndarray | float:
        return self.inner.areas()

    def angles(self, pixels: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        return rotate_angles(*self.inner.angles(pixels), self.source, self.target)

    def pixels_at(self, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return self.inner.pixels_at(
            *rotate_angles(theta, phi, self.target, self.source)
        )

    def window(self, lmax: int) -> np.ndarray:
        return self.inner.window(lmax)

    def mean(self, values: np.ndarray, where: np.ndarray | None = None) -> float:
        return self.inner.mean(values, where)

    def filler(self, observed: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return self.inner.filler(observed)

    def to_rings(self, maps: np.ndarray, outside: float = 0) -> np.ndarray:
        return self.inner.to_rings(maps, outside)

    def from_rings(self, maps: np.ndarray) -> np.ndarray:
        return self.inner.from_rings(maps)

    def synthesise(
        self,
        alm: np.ndarray,
        lmax: int,
        threads: int = 1,
        out: np.ndarray | None = None,
        wanted: np.ndarray | None = None,
    ) -> np.ndarray:
        turned = _rotate(alm, lmax, self.target, self.source, threads)
        return self.inner.synthesise(turned, lmax, threads, out, wanted)

    def quadrature(self, maps: np.ndarray, lmax: int, threads: int = 1) -> np.ndarray:
        alm = self.inner.quadrature(maps, lmax, threads)
        return _rotate(alm, lmax, self.source, self.target, threads)

    def analyse(
        self,
        maps: np.ndarray,
        lmax: int,
        n_iter: int = 0,
        threads: int = 1,
        depths: np.ndarray | None = None,
    ) -> np.ndarray:
        alm = self.inner.analyse(maps, lmax, n_iter, threads, depths)
        return _rotate(alm, lmax, self.source, self.target, threads)
