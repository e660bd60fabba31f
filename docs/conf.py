"""Sphinx's settings. Neither building the site nor reading it needs a network."""

import sys
from pathlib import Path

from geodisagg import __version__

sys.path.insert(0, str(Path(__file__).with_name("_site")))

project = "geodisagg"
release = __version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_copybutton",
    "pages",
]
exclude_patterns = ["_build", "_site"]
myst_heading_anchors = 3
smartquotes = False  # it would turn --flags into dashes

default_role = "autolink"
autosummary_generate = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"geodisagg {release}"
html_static_path = ["_site/site.css"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False
copybutton_exclude = ".linenos, .gp, .go"
