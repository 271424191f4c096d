"""A simulated patch of sky in CAR: the CMB, clusters, dust and noise.

It is drawn with flat Fourier transforms, which serve a simulation well enough.
"""

import numpy as np
from pixell import enmap
from scipy import fft

from gilc_sklearn import Emission, Instrument
from gilc_sklearn.datasets import cmb_spectrum

GROUND = Instrument([93, 145, 225, 280], [2.2, 1.4, 1.0, 0.9], [8, 10, 22, 54])


class PatchSky:
    def __init__(self, width, height, arcmin, declination=-40, seed=0):
        """The sides are in degrees, and the width is that at the middle."""
        sphere = enmap.fullsky_geometry(res=np.radians(arcmin / 60), variant="fejer1")
        across = width / 2 / np.cos(np.radians(declination))
        box = [[declination - height / 2, across], [declination + height / 2, -across]]
        self.shape, self.wcs = enmap.subgeo(*sphere, box=np.radians(box))
        self._rng, step = np.random.default_rng(seed), np.radians(arcmin / 60)
        # Each row has its own width, which the beams must follow.
        self._cosines = np.cos(enmap.posaxes(self.shape, self.wcs)[0])[:, None]
        self._area = step**2 * self._cosines
        self._ly = 2 * np.pi * fft.fftfreq(self.shape[0], step)[:, None]
        self._m = 2 * np.pi * fft.rfftfreq(self.shape[1], step)
        ell = np.hypot(self._ly, self._m / self._cosines.mean())
        tt = cmb_spectrum(6000)[0]
        self.cmb = self._gaussian(np.interp(ell, range(tt.size), tt, right=0))
        self._dust = self._gaussian(30 * (ell + 50) ** -2.6)  # µK_RJ at 353 GHz
        self._varying = self._dust * self._gaussian(0.01 * (ell + 50) ** -3)
        count, y = int(2 * width * height), np.zeros(self.shape)
        places = tuple(self._rng.integers(size, size=count) for size in self.shape)
        y[places] = 3e-4 * self._rng.uniform(1e-3, 1, count) ** -0.6 / arcmin**2
        profile = (1 + (ell * np.radians(1.5 / 60)) ** 2) ** -1.5
        self.y = fft.irfft2(fft.rfft2(y) * profile, self.shape)

    def _gaussian(self, spectrum):
        white = self._rng.normal(size=self.shape) / np.sqrt(self._area.mean())
        return fft.irfft2(fft.rfft2(white) * np.sqrt(spectrum), self.shape)

    def smoothed(self, values, fwhm):
        """Apply a Gaussian beam, of a FWHM in arcminutes."""
        sigma = np.radians(fwhm / 60) / np.sqrt(8 * np.log(2))
        modes = fft.rfft(values) * np.exp(-0.5 * (sigma * self._m / self._cosines) ** 2)
        modes = fft.fft(modes, axis=0) * np.exp(-0.5 * (sigma * self._ly) ** 2)
        found = fft.irfft(fft.ifft(modes, axis=0), self.shape[1])
        return enmap.ndmap(found, self.wcs)

    def foregrounds(self, instrument):
        """Yield each channel's, with no beam."""
        dust, steeper = (
            instrument.response(Emission("dust", beta=b)) for b in (1.5, 2.5)
        )
        for a, b, c in zip(dust, steeper, instrument.response("sz"), strict=True):
            yield a * self._dust + (b - a) * self._varying + c * self.y

    def observed(self, instrument, noisy=True):
        """Return the channels as one float32 ndmap."""
        maps = enmap.empty((len(instrument), *self.shape), self.wcs, np.float32)
        for channel, values in enumerate(self.foregrounds(instrument)):
            maps[channel] = self.smoothed(values + self.cmb, instrument.beams[channel])
            rms = np.radians(instrument.depths[channel] / 60) / np.sqrt(self._area)
            maps[channel] += noisy * rms * self._rng.normal(size=self.shape)
        return maps
