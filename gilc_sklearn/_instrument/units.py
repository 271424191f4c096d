"""Units of sky brightness, in the spellings that people and pipelines use."""

import re

TRACER = "tracer"  # the unit of a map that is no brightness, such as a gas column
_KELVIN_PREFIXES = {"": "", "m": "m", "milli": "m", "n": "n", "nano": "n"}
_KELVIN_PREFIXES |= dict.fromkeys(("u", "mu", "micro", "μ"), "u")
_SCALES = {"n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6}
_KELVIN = re.compile(
    r"(?P<prefix>milli|micro|nano|mu|[munμ]|)k(?:elvin)?"
    r"(?:(?P<cmb>t?cmb|thermo(?:dynamic)?)|(?P<rj>rj|rayleighjeans|ant(?:enna)?|b))?"
    r"(?:temperature)?"
)
_JANSKY = re.compile(r"(?P<prefix>[mMkK]?)(?P<jy>[jJ][yY])(?i:/s(?:te)?r|/?s(?:te)?r1)")


def _squeeze(text: str) -> str:
    return re.sub(r"\\(?:mathrm|rm|text)|[\s_,.(){}\[\]$\\^*-]", "", text)


def canonical_unit(text: object) -> str:
    """Return a unit as, say, "uK_CMB", "K_RJ" or "MJy/sr". Plain kelvin is K_CMB."""
    squeezed = _squeeze(text) if isinstance(text, str) else ""
    if squeezed == TRACER:
        return TRACER
    if kelvin := _KELVIN.fullmatch(squeezed.casefold()):
        kind = "RJ" if kelvin["rj"] else "CMB"
        return f"{_KELVIN_PREFIXES[kelvin['prefix']]}K_{kind}"
    jansky = _JANSKY.fullmatch(squeezed)
    # In lower case, "mjy" could be mega or milli.
    if jansky and (jansky["prefix"], jansky["jy"]) != ("m", "jy"):
        return f"{jansky['prefix'].replace('K', 'k')}Jy/sr"
    raise ValueError(
        f"The unit {text!r} is unknown. Use K_CMB or K_RJ with an optional prefix "
        "n, u or m, or Jy/sr with an optional prefix m, k or M."
    )


def is_plain_kelvin(text: str) -> bool:
    """Say whether a unit is a temperature that does not tell CMB from RJ."""
    kelvin = _KELVIN.fullmatch(_squeeze(text).casefold())
    return kelvin is not None and not (kelvin["cmb"] or kelvin["rj"])


def is_clear_unit(text: str) -> bool:
    try:
        canonical_unit(text)
    except ValueError:
        return False
    return not is_plain_kelvin(text)


def split_unit(unit: str) -> tuple[float, str]:
    """Split a canonical unit into its prefix's factor and its base."""
    prefix = unit[0] if unit[0] in _SCALES else ""
    return _SCALES[prefix], unit[len(prefix) :]


_POWER = re.compile(
    r"(?:\^|\*\*)\s*[({]?\s*(-?[12])[)}]?|(?<=[A-Za-z)\]])\s*(-?2)(?!\d)|(⁻?²)"
)


def unit_and_power(text: str) -> tuple[str, int]:
    """Split a unit such as "(K_CMB)^2" or "1/uK^2" into a plain one and its power."""
    text, inverse = re.subn(r"^\s*1\s*/", "", text)
    text = re.sub(r"\s*sr\s*(\^|\*\*)?[({]?-1[)}]?", "/sr", text)
    found = _POWER.search(text)
    stated = found and next(filter(None, found.groups()))
    power = int(stated.replace("⁻", "-").replace("²", "2")) if stated else 1
    plain = _POWER.sub("", text)
    return re.sub(r"Jy\s+sr", "Jy/sr", plain), -power if inverse else power
