import sklearn_lsmc

project = "sklearn_lsmc"
release = sklearn_lsmc.__version__
copyright = "the sklearn_lsmc developers"

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
default_role = "py:obj"

autodoc_typehints = "none"
numpydoc_show_class_members = False
# Sections are known and in order, and so are the parameters.
numpydoc_validation_checks = {"GL06", "GL07", "PR02", "PR03"}

sphinx_gallery_conf = {
    "examples_dirs": ["../examples/tasks", "../examples/papers"],
    "gallery_dirs": ["gallery/tasks", "gallery/papers"],
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "remove_config_comments": True,
    "abort_on_example_error": True,
}

html_theme = "pydata_sphinx_theme"
html_title = "sklearn_lsmc"
html_show_sourcelink = False
html_sidebars = {"getting_started": [], "benchmarks": []}
