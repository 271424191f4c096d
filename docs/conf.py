"""Build with `sphinx-build -W docs docs/_build`."""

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
napoleon_use_ivar = True
