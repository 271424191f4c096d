"""Compton y from a ground survey in equatorial CAR and Planck in Galactic HEALPix."""

import healpy as hp
import numpy as np
from common import above, options, rms
from pixell import curvedsky, enmap

from gilc_sklearn import Instrument, make_ilc, read_mask
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.plotting import plot_maps

args = options(__doc__, nside=128, data=True)
nside, lmax, fwhm = args.nside, 2 * args.nside, 60 * 128 / args.nside
planck, ground = Instrument.preset("planck_bluebook"), Instrument.preset("so_lat")
both = Instrument(
    *(
        np.concatenate([getattr(i, key) for i in (planck, ground)])
        for key in ("frequencies", "beams", "depths")
    )
)
sky = make_sky(both, nside, random_state=0)

# The ground sees the same sky in celestial coordinates, where it has hits.
shape, wcs = enmap.band_geometry(np.radians([-80, 30]), res=np.pi / (4 * nside))
hits = read_mask(args.data / "simons/sat_hits_128.fits")
dec, ra = enmap.posmap(shape, wcs)
footprint = hits[hp.ang2pix(128, np.pi / 2 - dec, ra)] > 0.1 * hits.max()
pixel_width = np.degrees(np.sqrt(enmap.pixsizemap(shape, wcs))) * 60
rng, car_maps = np.random.default_rng(0), []
for signal, depth in zip((sky.total - sky.noise)[9:], ground.depths, strict=True):
    alm = hp.Rotator(coord="GC").rotate_alm(hp.map2alm(signal, lmax, iter=5))
    values = curvedsky.alm2map(alm, enmap.empty(shape, wcs))
    values += depth / pixel_width * rng.normal(size=shape)
    values[~footprint] = np.nan
    car_maps.append(values)

settings = {
    "preserve": "sz",
    "adaptive": True,
    "lmax": lmax,
    "output_fwhm": fwhm,
    "rotate_to": "G",
    "output_pixels": nside,
    "pixel_windows": False,  # these maps were sampled, not averaged
}
joint = make_ilc(both, footprints="each", coordinates=["G"] * 9 + ["C"] * 6, **settings)
y_maps = {
    "Planck": make_ilc(planck, coordinates="G", **settings).fit_transform(
        sky.total[:9]
    ),
    "Ground": make_ilc(ground, **settings).fit_transform(car_maps),
    "Both": joint.fit_transform([*sky.total[:9], *car_maps]),
}

width = np.radians(np.sqrt(fwhm**2 - planck.beams[3] ** 2) / 60)
truth = hp.smoothing(sky.sz[3] / planck.response("sz")[3], width, lmax=lmax)
inside, high = np.isfinite(y_maps["Ground"]), above(20, nside)
errors = {name: 1e6 * (y_map - truth) for name, y_map in y_maps.items()}
for name, error in errors.items():
    within, beyond = rms(error, inside & high), rms(error, ~inside & high)
    print(f"{name}: error {within:.3f} inside, {beyond:.3f} outside, in 1e-6")
plot_maps(errors, unit="error in y, 1e-6", limits=dict.fromkeys(errors, 1.5)).savefig(
    args.output / "ground_and_planck.png"
)
