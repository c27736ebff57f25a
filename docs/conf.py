"""The manual's site. From the checkout: sphinx-build -W -c docs . build/site"""

import tpcm

project = "tpcm"
release = tpcm.__version__
root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
default_role = "literal"

autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator",
    "exclude-members": "get_metadata_routing, set_fit_request, set_output, fit_transform, inverse_transform",
}
autodoc_typehints = "none"
numpydoc_show_class_members = False
# Every public name has a docstring, which gives each parameter in order with its type, and what is returned.
numpydoc_validation_checks = {"GL08", "SS01", "PR01", "PR02", "PR04", "PR07", "PR10", "RT01", "RT03"}
# These are scikit-learn's, and a result's fields are its attributes.
numpydoc_validation_exclude = {
    r"\.(get_support|get_feature_names_out)$",
    r"\.(Result|Diagnostics|GwasResult|QtlResult|Simulation|TowerWarning)$",
}
