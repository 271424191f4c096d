"""The paper's sections 3.4 and 3.5, pixel by pixel, on healpy and NumPy alone."""

import healpy as hp
import numpy as np


def pixel_filter(covariance, noise_rms, deprojected, threshold):
    values, vectors = np.linalg.eigh(covariance / np.outer(noise_rms, noise_rms))
    kept = values > threshold
    if kept.sum() <= deprojected.shape[1]:
        return np.zeros_like(covariance)
    M = noise_rms[:, None] * vectors[:, kept] * np.sqrt(values[kept] - 1)
    projected = np.linalg.pinv(M, rcond=1e-15) @ deprojected
    V = np.linalg.svd(projected)[0][:, deprojected.shape[1] :]
    F = M @ V
    weighted = np.linalg.solve(covariance, F).T
    return F @ np.linalg.solve(weighted @ F, weighted)


def separate(
    maps, beams, depths, output_beam, windows, window_fwhm, deprojected, threshold
):
    """Take b_ℓ arrays for the beams, and radians for the depths and the window."""
    nside, lmax, n = hp.get_nside(maps[0]), windows.shape[1] - 1, len(maps)
    alms = [hp.map2alm(values, lmax, iter=3) for values in maps]
    output = np.zeros((n, alms[0].size), complex)
    for window in windows:
        filters = window * output_beam / beams
        needlets = np.array(
            [
                hp.alm2map(hp.almxfl(a, f), nside)
                for a, f in zip(alms, filters, strict=True)
            ]
        )
        noise_rms = depths * np.sqrt(
            filters**2 @ (2 * np.arange(lmax + 1) + 1) / (4 * np.pi)
        )
        covariances = np.empty((needlets.shape[1], n, n))
        for i, j in zip(*np.triu_indices(n), strict=True):
            local = hp.smoothing(
                needlets[i] * needlets[j], window_fwhm, lmax=lmax, iter=1
            )
            covariances[:, i, j] = covariances[:, j, i] = local
        for pixel, covariance in enumerate(covariances):
            B = pixel_filter(covariance, noise_rms, deprojected, threshold)
            needlets[:, pixel] = B @ needlets[:, pixel]
        output += [
            hp.almxfl(hp.map2alm(values, lmax, iter=3), window) for values in needlets
        ]
    return np.array([hp.alm2map(alm, nside) for alm in output])
