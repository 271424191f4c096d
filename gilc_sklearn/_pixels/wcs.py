"""What astropy says of a WCS: its frame, and where its pixels lie."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from astropy.wcs import WCS

Wcs: TypeAlias = "WCS"
_SYSTEMS = {"RA--": "C", "GLON": "G", "ELON": "E"}


def equatorial_system(frame: str, equinox: float, name: str) -> str:
    """Return "C" for J2000 or "B" for B1950, from a header's RADESYS and EQUINOX."""
    frame = frame.upper() or (
        "FK4" if equinox < 1984 else "FK5"
    )  # as the standard says
    usual = {"ICRS": equinox, "FK5": 2000, "FK4": 1950, "FK4-NO-E": 1950}
    if frame not in usual or abs(equinox - usual[frame]) > 0.01:
        raise ValueError(
            f"{name} is in the frame {frame} with the equinox {equinox:g}, and only "
            "J2000 and B1950 are taken. Reproject it first."
        )
    return "B" if frame.startswith("FK4") else "C"


def system_of(wcs: Wcs, name: str = "A CAR map") -> str | None:
    system = _SYSTEMS.get(wcs.wcs.ctype[0][:4])
    if system in ("C", "E"):
        found = equatorial_system(wcs.wcs.radesys, wcs.wcs.equinox, name)
        return found if system == "C" else "E" if found == "C" else None
    return system


def in_degrees(wcs: Wcs, name: str) -> Wcs:
    """Return a copy that astropy has set up, with any unit of angle converted."""
    copy = wcs.deepcopy()
    try:
        copy.wcs.unitfix()
        copy.wcs.set()
    except ValueError as error:
        reason = str(error).strip().splitlines()[-1]
        raise ValueError(
            f"The WCS of {name} is invalid ({reason}). Mend its header."
        ) from None
    copy.wcs.bounds_check(False, False)  # a whole sphere may start anywhere
    return copy


def directions(wcs: Wcs, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the unit vectors of pixels, with every keyword and distortion applied."""
    longitude, latitude = np.radians(wcs.all_pix2world(columns, rows, 0))
    return unit_vectors(np.pi / 2 - latitude, longitude)


def unit_vectors(theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    return np.array(
        [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    )
