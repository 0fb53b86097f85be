"""Build the manual with: sphinx-build -W docs docs/_build"""

import tempfile

from docutils import nodes
from latex2mathml.converter import convert

import itrmodels

project, release = "itrmodels", itrmodels.__version__
extensions = ["sphinx.ext.autosummary", "numpydoc", "myst_parser", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build"]
html_theme, html_title = "pydata_sphinx_theme", f"itrmodels {release}"
html_theme_options = {
    "footer_start": [],
    "footer_end": [],
    # A summary needs 80 columns.
    "secondary_sidebar_items": {
        "*": ["page-toc"],
        "generated/*": ["page-toc"],
        "getting-started": [],
    },
}
html_show_sourcelink = False

myst_enable_extensions, myst_fence_as_directive, myst_heading_anchors = ["dollarmath"], ["math"], 3
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
numpydoc_show_class_members = False
templates_path = ["_templates"]

_OUTPUT = tempfile.TemporaryDirectory()  # for the vignettes' own files
_ORDER = ["quickstart", "pooling", "bridging", "two_sites", "confirming", "colon"]
_ORDER += ["periodontal", "star"]
_ORDER += ["depression", "simulation"]
sphinx_gallery_conf = {
    "examples_dirs": "../vignettes",
    "gallery_dirs": "vignettes",
    "filename_pattern": r"[/\\](?!simulation)\w+\.py$",
    "ignore_pattern": r"options\.py",
    "within_subsection_order": lambda name: _ORDER.index(name.removesuffix(".py")),
    "reset_argv": lambda *context: ["--output", _OUTPUT.name],
    "capture_repr": (),
    "download_all_examples": False,
    "notebook_extensions": set(),
    "write_computation_times": False,
}
suppress_warnings = ["config.cache"]  # the two callables above cannot be pickled
html_math_renderer = "mathml"


def _as_mathml(translator, node):
    """Browsers draw MathML themselves, so the pages need no script and no network."""
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    translator.body.append(
        f'<div style="overflow: auto hidden">{mathml}</div>' if is_block else mathml
    )
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
