"""The site: `sphinx-build -W docs build/site`. It needs no network, to build or to read."""

import inspect
import re
import types
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from typer.testing import CliRunner

import jaxmeta
from jaxmeta.cli import app as commands

HERE = Path(__file__).parent

project, release, copyright = "jaxmeta", jaxmeta.__version__, "the jaxmeta contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_math_renderer = "furo", "jaxmeta", "mathml"
html_static_path, html_css_files = ["_static"], ["site.css"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, smartquotes, toc_object_entries_show_parents = "literal", False, "hide"
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_custom_sections = [("Attributes", "params_style")]

# What python.md says of the arguments that many functions share.
SHARED = {
    name: meaning
    for names, meaning in re.findall(
        r"(?m)^\| (`.*?`) \| (.*) \|$",
        (HERE / "python.md").read_text("utf-8").partition("## What")[0],
    )
    for name in re.findall(r"\w+", names)
}


def write_reference(_):
    (folder := HERE / "reference").mkdir(exist_ok=True)
    public = {name: getattr(jaxmeta, name) for name in jaxmeta.__all__}
    modules = [value for value in public.values() if isinstance(value, types.ModuleType)]
    for module in (jaxmeta, *modules):
        lines = [module.__name__, "=" * len(module.__name__), ""]
        lines += [f".. automodule:: {module.__name__}", "   :no-members:", ""] * (
            module is not jaxmeta
        )
        for name in sorted(getattr(module, "__all__", ()), key=str.lower):
            if inspect.isclass(value := getattr(module, name)):
                lines += [
                    f".. autoclass:: {module.__name__}.{name}",
                    "   :members:",
                    "   :exclude-members: count, index",
                    "",
                ]
            elif callable(value):
                lines += [f".. autofunction:: {module.__name__}.{name}", ""]
        if not hasattr(module, "__all__"):
            lines += [
                f"- ``{k}`` = {v:.6g}" for k, v in vars(module).items() if isinstance(v, float)
            ]
        (folder / f"{module.__name__}.rst").write_text("\n".join(lines), "utf-8")
    pages = ["# Every command and flag"]
    for command in commands.registered_commands:
        usage = CliRunner().invoke(
            commands, [name := command.callback.__name__, "--help"], prog_name="jaxmeta"
        )
        pages += [f"## jaxmeta {name}", f"```text\n{usage.output}```"]
    (folder / "flags.md").write_text("\n\n".join(pages), "utf-8")


def complete_docstring(app, what, name, value, options, lines):
    """Keep |S| and the like from being read as markup, and add the shared arguments."""
    lines[:] = [re.sub(r"(`[^`]*`)|([|*])", lambda m: m[1] or f"\\{m[2]}", line) for line in lines]
    if what in ("attribute", "property"):
        lines[:] = [line for line in lines if not line.startswith("Alias for field")]
        lines[:0] = ["..", ""]  # Or Napoleon takes what comes before a colon for a type.
    if what == "function":
        for argument in inspect.signature(value).parameters:
            if argument in SHARED and not re.search(
                rf"(?m)^ +[\w, ]*\b{argument}\b[\w, ]*:", "\n".join(lines)
            ):
                lines += ["", f":param {argument}: {SHARED[argument]}", ""]


def as_mathml(display):
    def visit(writer, node):
        writer.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", as_mathml("inline"), as_mathml("block"))
    app.connect("builder-inited", write_reference)
    app.connect("autodoc-process-docstring", complete_docstring, priority=400)
