"""Nominal figures of known instruments. docs/real-data.md gives their sources."""

from typing import Any

import numpy as np

_LITEBIRD_POLARISATION = [
    *(37.42, 33.46, 21.31, 16.87, 12.07, 11.30, 6.56, 4.58),
    *(4.79, 5.57, 5.85, 10.79, 13.8, 21.95, 47.45),
]
# GHz, arcmin and polarised µK·arcmin. Seven frequencies have two arrays of detectors.
_LITEBIRD_22 = np.array(
    [
        *((40, 70.5, 37.42), (50, 58.5, 33.46), (60, 51.1, 21.31), (68, 41.6, 19.91)),
        *((68, 47.1, 31.77), (78, 36.9, 15.55), (78, 43.8, 19.13), (89, 33.0, 12.28)),
        *((89, 41.5, 28.77), (100, 30.2, 10.34), (100, 37.8, 8.48), (119, 26.3, 7.69)),
        *((119, 33.6, 5.70), (140, 23.7, 7.25), (140, 30.8, 6.38), (166, 28.9, 5.57)),
        *((195, 28.0, 7.05), (195, 28.6, 10.50), (235, 24.7, 10.79)),
        *((280, 22.5, 13.80), (337, 20.9, 21.95), (402, 17.9, 47.45)),
    ]
)
_SIMONS_FREQUENCIES = [27, 39, 93, 145, 225, 280]

PRESETS: dict[str, dict[str, Any]] = {
    "planck_bluebook": {
        "frequencies": [30, 44, 70, 100, 143, 217, 353, 545, 857],
        "beams": [33, 24, 14, 10, 7.1, 5, 5, 5, 5],
        "depths": [180, 177, 179, 68, 43, 65, 200, 2003, 91300],
    },
    "wmap": {
        "frequencies": [22.8, 33.0, 40.7, 60.8, 93.5],
        "beams": [52.8, 39.6, 30.6, 21.0, 13.2],
        "depths": 400,  # a working guess, not a published figure
        "names": ["K", "Ka", "Q", "V", "W"],
    },
    "litebird": {
        "frequencies": [
            *(40, 50, 60, 68, 78, 89, 100, 119),
            *(140, 166, 195, 235, 280, 337, 402),
        ],
        "beams": [
            *(70.5, 58.5, 51.1, 47.1, 43.8, 41.5, 37.8, 33.6),
            *(30.8, 28.9, 28.6, 24.7, 22.5, 20.9, 17.9),
        ],
        "depths": np.array(_LITEBIRD_POLARISATION) / np.sqrt(2),
    },
    "litebird_22": {
        "frequencies": _LITEBIRD_22[:, 0],
        "beams": _LITEBIRD_22[:, 1].tolist(),
        "depths": _LITEBIRD_22[:, 2] / np.sqrt(2),
    },
    "so_sat": {
        "frequencies": _SIMONS_FREQUENCIES,
        "beams": [91, 63, 30, 17, 11, 9],
        "depths": [35, 21, 2.6, 3.3, 6.3, 16],
    },
    "so_lat": {
        "frequencies": _SIMONS_FREQUENCIES,
        "beams": [7.4, 5.1, 2.2, 1.4, 1.0, 0.9],
        "depths": [71, 36, 8, 10, 22, 54],
    },
}

# The baseline of Ade et al. 2019, JCAP 02, 056, section 2.2, with the pessimistic knees
# of the small telescopes. In temperature the large one's atmosphere is given there as
# C·(ℓ/1000)^−3.5 for each of two bands in each optics tube. It meets the white noise
# of sensitivity S at ℓ = 1000·(C / (2·tubes·S²))^(1/3.5).
_LAT_C = np.array([200, 77, 1800, 12000, 68000, 124000])  # µK²·s
_LAT_SENSITIVITIES = np.array([48, 24, 5.4, 6.7, 15, 36])  # µK·√s
_LAT_TUBES = np.array([1, 1, 4, 4, 2, 2])
ATMOSPHERES: dict[str, dict[str, Any]] = {
    "so_sat": {
        "knees": [30.0, 30, 50, 50, 70, 100],
        "slopes": [-2.4, -2.4, -2.5, -3, -3, -3],
    },
    "so_lat": {
        "knees": 1000
        * (_LAT_C / (2 * _LAT_TUBES * _LAT_SENSITIVITIES**2)) ** (1 / 3.5),
        "slopes": [-3.5] * 6,
        "pol_knees": [700] * 6,
        "pol_slopes": [-1.4] * 6,
    },
}
PAIR_CORRELATION = {"so_sat": 0, "so_lat": 0.9}
