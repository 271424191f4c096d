"""Runs BROOM on maps in memory. Needs `pip install cmbroom==0.2.1`."""

import contextlib
import io
import tempfile
from types import SimpleNamespace

import healpy as hp
import numpy as np
from broom import Configs, component_separation


def run_broom(instrument, sky, nuisance, ell_peaks, output_fwhm, out="B", **options):
    """Return BROOM's needlet GILC, or its NILC of the CMB if `nuisance` is None.

    Q and U maps give the maps that `out` names. `options` override those of the method.
    """
    polarised = np.ndim(sky) == 3
    method = {
        "domain": "needlet",
        "needlet_config": [
            {"needlet_windows": "cosine"},
            {"ell_peaks": [int(peak) for peak in ell_peaks]},
        ],
        "ilc_bias": 0.01,
        "adapt_nside": True,
        "save_needlets": False,
    }
    data = SimpleNamespace(total=sky)
    if nuisance is None:
        method |= {"method": "ilc", "component_out": "cmb"}
    else:
        method |= {"method": "gilc", "nuisance": ["nuisance"]}
        data.nuisance = nuisance
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
    ):
        settings = {
            "nside": hp.npix2nside(np.shape(sky)[-1]),
            "lmax": int(ell_peaks[-1]),
            "lmin": 0,
            "data_type": "maps",
            "fwhm_out": output_fwhm,
            "field_in": "QU" if polarised else "T",
            "field_out": out if polarised else "T",
            "units": "uK_CMB",
            "experiment": "bluebook",
            "instrument": {
                "frequency": instrument.frequencies.tolist(),
                "fwhm": list(instrument.beams),
                "depth_I": instrument.depths.tolist(),
                "depth_P": (np.sqrt(2) * instrument.depths).tolist(),
                "beams": "gaussian",
            },
            "bring_to_common_resolution": True,
            "pixel_window_in": False,
            "pixel_window_out": False,
            "save_compsep_products": False,
            "return_compsep_products": True,
            "save_inputs": False,
            "compsep": [method | options],
        }
        for kind in ("foregrounds", "noise", "cmb", "data"):
            settings[f"generate_input_{kind}"] = False
        for kind in ("data", "noise", "cmb", "fgds"):
            settings[f"{kind}_path"] = folder
        return np.asarray(component_separation(Configs(config=settings), data).total[0])
