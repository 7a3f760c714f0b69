"""Build the site from the repository's root: sphinx-build -W -c docs . site"""

import jaxirl

project = "jaxirl"
release = jaxirl.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["*.md", "docs/*.md", "docs/**.rst", "notebooks/*.ipynb"]
html_theme = "furo"
myst_heading_anchors = 3
# The notebooks are stored with their outputs, and are run by a check of their own.
nb_execution_mode = "off"
nb_mime_priority_overrides = [("html", "application/vnd.jupyter.widget-view+json", None)]
default_role = "code"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_default_options = {"members": True, "inherited-members": "BaseException, OSError, Module, tuple"}
autodoc_member_order = "bysource"
napoleon_use_ivar = True
