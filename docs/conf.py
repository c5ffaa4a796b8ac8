import ddoco_control

project = "ddoco-control"
release = ddoco_control.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "code"
html_show_copyright = False
html_theme_options = {"page_width": "1150px"}
