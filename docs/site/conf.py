"""Builds the site from the repository's own Markdown, and its reference from the code."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parent))

project = html_title = "bench"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "reference"]
root_doc = "README"
include_patterns = ["*.md", "docs/**.md", "results/**.md"]
myst_heading_anchors = 3
autodoc_typehints = "none"
html_theme = "furo"
html_show_copyright = html_copy_source = False
highlight_language = "none"
suppress_warnings = ["misc.highlighting_failure"]
smartquotes = False  # or --flag would get a dash
autodoc_default_options = {"exclude-members": "set_fit_request, set_score_request"}
