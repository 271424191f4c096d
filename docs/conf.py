"""Build with `sphinx-build -W docs docs/_build`."""

import subprocess
import sys
from pathlib import Path

from docutils.nodes import SkipNode
from latex2mathml.converter import convert

from gilc_sklearn import __version__

project = "gilc-sklearn"
author = "The gilc-sklearn developers"
copyright = author
release = __version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "literal"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = False  # as fields, fitted attributes lose their last underscore
myst_enable_extensions = ["dollarmath"]
html_math_renderer = "mathml"


def _mathml(translator, node):
    display = "block" if node.tagname == "math_block" else "inline"
    # Without the padding, a tall formula gets a scroll bar.
    padded = '<math style="padding: .4em 0" ' if display == "block" else "<math "
    translator.body.append(
        convert(node.astext(), display=display).replace("<math ", padded)
    )
    raise SkipNode


def _draw_pictures(app):
    here = Path(app.confdir)
    example = here.parent / "examples/error_maps.py"
    output = ["--output", str(here / "_pictures")]
    demo = ["gilc", "demo", "--nside", "128", "--quiet", "--overwrite"]
    for command in ([sys.executable, str(example)], demo):
        subprocess.run([*command, *output], check=True, stdout=subprocess.DEVNULL)


def setup(app):
    # Browsers set MathML themselves, so the pages need no network.
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
    app.connect("builder-inited", _draw_pictures)
