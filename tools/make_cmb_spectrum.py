"""Write the tables of the CMB's scalar and tensor spectra. Needs camb."""

from pathlib import Path

import camb
import numpy as np

LMAX = 6000
PLANCK_2018 = {
    "H0": 67.36,
    "ombh2": 0.02237,
    "omch2": 0.1200,
    "tau": 0.0544,
    "As": 2.1e-9,
    "ns": 0.9649,
}

parameters = camb.set_params(**PLANCK_2018, lmax=LMAX + 200, lens_potential_accuracy=2)
spectra = camb.get_results(parameters).get_lensed_scalar_cls(
    LMAX, CMB_unit="muK", raw_cl=True
)
np.savetxt(
    Path(__file__).parents[1] / "gilc_sklearn" / "_instrument" / "cmb_spectrum.txt",
    spectra,
    fmt="%.4e",
    header=f"Lensed C_l in uK^2 from l = 0: TT EE BB TE. CAMB {camb.__version__}, "
    f"{PLANCK_2018}. Written by tools/make_cmb_spectrum.py.",
)

parameters = camb.set_params(
    **PLANCK_2018, lmax=1200, max_l_tensor=800, r=1, nt=0, WantTensors=True
)
tensors = camb.get_results(parameters).get_tensor_cls(600, CMB_unit="muK", raw_cl=True)
np.savetxt(
    Path(__file__).parents[1] / "gilc_sklearn" / "_instrument" / "tensor_spectrum.txt",
    tensors,
    fmt="%.4e",
    header=f"C_l for r = 1 and n_t = 0, in uK^2 from l = 0: TT EE BB TE. "
    f"CAMB {camb.__version__}. "
    "Written by tools/make_cmb_spectrum.py.",
)
