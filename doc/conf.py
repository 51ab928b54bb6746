import sklearn_lsmc

project = "sklearn_lsmc"
release = sklearn_lsmc.__version__
copyright = "the sklearn_lsmc developers"

extensions = ["sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
default_role = "py:obj"

autodoc_typehints = "none"
numpydoc_show_class_members = False
# Every parameter is documented, in the order of the signature.
numpydoc_validation_checks = {"GL06", "GL07", "PR02", "PR03"}

html_theme = "pydata_sphinx_theme"
html_title = "sklearn_lsmc"
html_show_sourcelink = False
