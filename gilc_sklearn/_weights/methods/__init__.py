"""The ways to find a band's foreground modes, one to a file.

A file here is offered as `method=` under its own name, unless that starts with `_`. It
defines `Method`, a `Decomposition` that is built from a `Problem` and sees no setting.
"""

import importlib
import pkgutil

from ..._algebra.subspace import Decomposition


def offered() -> dict[str, type[Decomposition]]:
    names = [m.name for m in pkgutil.iter_modules(__path__) if m.name[0] != "_"]
    return {n: importlib.import_module(f"{__name__}.{n}").Method for n in names}
