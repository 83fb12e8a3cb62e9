"""Sphinx settings. The source folder is the project's root, so that the notebooks are pages too."""

import sys
from pathlib import Path

import codesign

sys.path.insert(0, str(Path(__file__).parent / "site"))

project = html_title = "sod-codesign"
release = codesign.__version__
root_doc = "docs/index"
include_patterns = ["docs/**.md", "docs/api/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "**/.ipynb_checkpoints"]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_argparse_cli",
    "sphinx_copybutton",
    "manual",
]

myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # Quotes and hyphens in help and in messages are there to be typed.

# The gallery shows the notebooks' stored outputs.
nb_execution_excludepatterns = ["*.ipynb"]
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_timeout = 300
nb_execution_raise_on_error = True
nb_merge_streams = True
nb_output_stderr = "remove-warn"
nb_render_markdown_format = "myst"

default_role = "literal"
add_module_names = toc_object_entries = False
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False  # Parameters that share a text keep one entry.
templates_path = ["site/templates"]

html_theme = "furo"
html_static_path = ["site/static"]
html_css_files = ["manual.css"]
html_show_copyright = html_copy_source = False
