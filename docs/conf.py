"""Build with `sphinx-build -W docs docs/_build`."""

import contextlib
import io
import logging
import os
import sys
from pathlib import Path

from docutils.nodes import SkipNode
from latex2mathml.converter import convert
from sphinx_gallery.sorting import ExplicitOrder

from gilc_sklearn import __version__
from gilc_sklearn._cli.main import main

project = "gilc-sklearn"
author = "The gilc-sklearn developers"
copyright = author
release = __version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "gallery/*.ipynb"]
html_theme = "furo"
default_role = "literal"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = False  # as fields, fitted attributes lose their last underscore
myst_enable_extensions = ["dollarmath"]
html_math_renderer = "mathml"

_EXAMPLES = Path(__file__).parents[1] / "examples"
_SIMULATED = [
    "first_maps",
    "two_windows",
    "masked_sky",
    "error_maps",
    "dust_and_cib",
    "polarisation",
    "spectra_and_r",
    "b_modes",
    "compton_y",
    "filtered_survey",
    "ground_and_planck",
    "intensity_mapping",
    "tuning",
    "many_skies",
    "dask_search",
    "paper_figures",
]
_REAL = ["wmap", "radio_surveys"]
_RUN = _SIMULATED
if os.environ.get("GILC_DATA"):
    os.environ["GILC_DATA"] = os.path.abspath(os.environ["GILC_DATA"])
    _RUN = _SIMULATED + _REAL
sys.path.append(str(_EXAMPLES))  # for patch_sky.py
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": rf"/({'|'.join(_RUN)})\.py",
    "ignore_pattern": r"patch_sky\.py",
    "within_subsection_order": ExplicitOrder([f"{n}.py" for n in _SIMULATED + _REAL]),
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
}
suppress_warnings = ["config.cache"]  # the order above cannot be pickled


def _mathml(translator, node):
    display = "block" if node.tagname == "math_block" else "inline"
    # Without the padding, a tall formula gets a scroll bar.
    padded = '<math style="padding: .4em 0" ' if display == "block" else "<math "
    translator.body.append(
        convert(node.astext(), display=display).replace("<math ", padded)
    )
    raise SkipNode


def _write_help(app):
    text = io.StringIO()
    for command in ("demo", "template", "inspect", "run", "tune", "apply"):
        with contextlib.redirect_stdout(text), contextlib.suppress(SystemExit):
            main([command, "--help"])
        text.write("\n")
    (Path(app.srcdir) / "_help.txt").write_text(text.getvalue(), "utf-8")


def setup(app):
    # The theme's colours turn on every library's log when they are imported.
    app.connect("builder-inited", lambda _: logging.getLogger().setLevel("WARNING"))
    app.connect("builder-inited", _write_help)
    # Browsers set MathML themselves, so the pages need no network.
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
