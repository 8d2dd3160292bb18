from importlib.metadata import version as installed

project, release = "jaxcop", installed("jaxcop")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
default_role = "py:obj"
myst_heading_anchors = 3
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_default_options = {"undoc-members": True}
napoleon_use_ivar = True
napoleon_attr_annotations = False  # shapes such as "*batch d" are not markup
