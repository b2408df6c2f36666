"""Sphinx's settings, and the pages of the Python reference, which it writes from the exports."""

import inspect
import shutil
import typing
from pathlib import Path

from pygments.lexers import XmlLexer
from sphinx.addnodes import pending_xref

import lattice_jax as lj

project, release = "lattice_jax", lj.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "lattice_jax", False
myst_heading_anchors = 3
default_role = "py:obj"  # A name in backticks becomes a link, if it is documented.
autodoc_typehints, autodoc_member_order = "none", "bysource"
add_module_names = False
napoleon_use_ivar, napoleon_use_rtype, napoleon_attr_annotations = True, False, False

# Each page of the reference holds the exports of these subpackages.
SUBJECTS = {
    "Lattices and loads": ["model", "elements", "paths"],
    "Files, drawings and parts": ["files", "drawings", "exports", "page"],
    "Stability and homogenization": ["buckling", "continuum"],
    "Specimens": ["parts"],
    "Waves and forced response": ["waves", "response"],
    "Scans, sweeps and flaws": ["batch"],
    "Design": ["design"],
    "Errors and settings": ["errors", "runtime"],
}
# Users call these methods. Any others serve only the package itself.
METHODS = {
    "Lattice": "replace, node_names, deforms",
    "CellFile": "lattice, at, build, stress, deforming, load_plane, specimen, to_toml",
    "Compression": "to_dict",
    "Stability": "strength, to_dict",
    "Page": "wait, close",
}


def results_in(annotation, found):
    """Add to `found` the documented result classes that a type holds, at any depth."""
    for inner in typing.get_args(annotation):
        results_in(inner, found)
    is_result = inspect.isclass(annotation) and "Attributes:" in (annotation.__doc__ or "")
    if is_result and annotation not in found:
        found.append(annotation)
        for base in annotation.__mro__:
            for field in inspect.get_annotations(base).values():
                results_in(field, found)


def entry(value, module):
    kind = "class" if inspect.isclass(value) else "function"
    lines = [f".. auto{kind}:: {module}.{value.__name__}"]
    if value.__name__ in METHODS:
        lines.append(f"   :members: {METHODS[value.__name__]}")
    return "\n".join(lines)


def heading(title, mark):
    return f"{title}\n{mark * len(title)}"


def reference_pages():
    exports = [getattr(lj, name) for name in lj.__all__ if name != "plot"]
    subject_of = {package: title for title, own in SUBJECTS.items() for package in own}
    pages, found = {title: [] for title in SUBJECTS}, list(filter(inspect.isclass, exports))
    for value in exports:
        pages[subject_of[value.__module__.split(".")[1]]].append(value)
    for title, values in pages.items():
        known = len(found)
        for function in filter(inspect.isfunction, values):
            results_in(inspect.signature(function).return_annotation, found)
        entries = [entry(value, "lattice_jax") for value in values]
        results = [entry(value, value.__module__) for value in found[known:]]
        yield title, entries + [heading("Results", "-")] * bool(results) + results
    figures = [entry(getattr(lj.plot, name), "lattice_jax.plot") for name in lj.plot.__all__]
    yield "Figures", [".. automodule:: lattice_jax.plot", *figures]


def write_reference(app):
    folder = Path(app.srcdir) / "api"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for number, (title, parts) in enumerate(reference_pages(), 1):
        text = "\n\n".join([heading(title, "="), *parts]) + "\n"
        name = f"{number}-{title.split()[0].strip(',').lower()}.rst"
        (folder / name).write_text(text, encoding="utf-8")


def hide_constructors_of_results(app, what, name, value, options, signature, returned):
    """Users never construct a result, so the arguments of its class would only be noise."""
    if what == "class" and (value.__name__ not in lj.__all__ or value is lj.Lattice):
        return "", None
    return None


def link_names_anywhere(app, document):
    """Let a bare name such as `Stability` find its class in whichever module it is."""
    for node in document.findall(pending_xref):
        if node["refdomain"] == "py" and node["reftarget"][:1].isupper():
            node["refspecific"] = True


def setup(app):
    app.add_lexer("svg", XmlLexer)
    app.connect("builder-inited", write_reference)
    app.connect("autodoc-process-signature", hide_constructors_of_results)
    app.connect("doctree-read", link_names_anywhere)
