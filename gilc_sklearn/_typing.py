"""Names for the plain values that public arguments take.

Those that involve this package's classes stand beside them: `SkyLike` in `_skies`,
`Component` in `_instrument.mixing` and `Noise` in `noise`.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias, TypeVar

import numpy as np

Value = TypeVar("Value")

StrPath: TypeAlias = str | os.PathLike[str]
Numbers: TypeAlias = Sequence[float] | np.ndarray
# One value for all, or a sequence with one for each channel or needlet band.
PerChannel: TypeAlias = Value | Sequence[Value] | np.ndarray
PerBand: TypeAlias = Value | Sequence[Value] | np.ndarray
# One value for T, E and B, or a dict with an entry for any of them.
PerField: TypeAlias = Value | Mapping[str, Value]
Threshold: TypeAlias = float | Literal["aic", "full"]
RandomState: TypeAlias = int | np.random.Generator | np.random.RandomState | None
# The name or the index of a column or a table in a FITS file.
Key: TypeAlias = int | str
