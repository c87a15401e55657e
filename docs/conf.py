"""Sphinx settings. The build needs no network; SUNPY_VFILL_INTERSPHINX=1 adds links to other projects' manuals."""

import os
import re

from astropy.utils import iers

import sunpy_vfill

iers.conf.auto_download = False

project = "sunpy_vfill"
author = "The sunpy_vfill developers"
copyright = f"2026, {author}"
release = sunpy_vfill.__version__

extensions = [
    "matplotlib.sphinxext.plot_directive",
    "sphinx.ext.intersphinx",
    "sphinx.ext.napoleon",
    "sphinx_automodapi.automodapi",
    "sphinx_automodapi.smart_resolver",
    "sphinx_changelog",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "examples"]
default_role = "py:obj"
napoleon_use_rtype = False
# Docstrings name each type in words. The annotations are for editors, and would make a signature many lines long.
autodoc_typehints = "none"
automodapi_inheritance_diagram = False
automodapi_toctreedirnm = "generated/api"
automodsumm_inherited_members = False
intersphinx_mapping = {}
if os.environ.get("SUNPY_VFILL_INTERSPHINX"):
    intersphinx_mapping = {
        "astropy": ("https://docs.astropy.org/en/stable/", None),
        "ndcube": ("https://docs.sunpy.org/projects/ndcube/en/stable/", None),
        "numpy": ("https://numpy.org/doc/stable/", None),
        "sunpy": ("https://docs.sunpy.org/en/stable/", None),
    }

plot_formats = [("png", 110)]
plot_include_source = True
plot_html_show_formats = plot_html_show_source_link = False
plot_pre_code = ""

sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "generated/gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
}

# SunPy's own theme would put its logo and menus on every page, which reads as an affiliation. This is its base.
html_theme = "pydata_sphinx_theme"
html_title = "sunpy_vfill"
html_theme_options = {"header_links_before_dropdown": 6}
html_static_path = ["_static"]
html_css_files = ["widths.css"]
html_show_sourcelink = False


def hide_signature_of_results(app, what, name, obj, options, signature, return_annotation):
    """Users get these from a call and never make one, so their constructors are not shown."""
    is_result = obj in (sunpy_vfill.Report, sunpy_vfill.Corks, sunpy_vfill.Flux)
    return ("", None) if what == "class" and is_result else None


def hide_report_defaults(app, page, source):
    """automodapi would show a placeholder as the value of each field of Report that has no default."""
    if page.endswith("sunpy_vfill.Report"):
        source[0] = re.sub(r"(\.\. autoattribute:: \w+)", r"\1\n      :no-value:", source[0])


def setup(app):
    app.connect("source-read", hide_report_defaults)
    app.connect("autodoc-process-signature", hide_signature_of_results)
