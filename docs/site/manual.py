"""What the site adds to plain Markdown: examples that run, links to names, pictures and a table.

In a page under docs/, each `python` block runs, as does each line of an `sh` block that starts with
sod-codesign, and the output is shown. Each `c` block is compiled. A `bash` block is only shown.
An example that fails or warns stops the build, as does a public name with no page.
"""

import json
import re
import shlex
from pathlib import Path

from combinations import combinations_table
from docutils import nodes
from readme import stale_outputs
from sphinx import addnodes
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective

import codesign as cs

ROOT = Path(__file__).parents[2]
LOGGER = logging.getLogger(__name__)
BLOCK = re.compile(r"^```(python|sh|c)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
FRONT_MATTER = "---\nfile_format: mystnb\nkernelspec: {name: python3}\n---\n"
SET_UP = f"""\
%matplotlib inline
import contextlib as _contextlib, pathlib as _pathlib, shutil as _shutil
import subprocess as _subprocess, sys as _sys
from codesign.cli import main as _main
_shutil.copytree({str(ROOT / "problems")!r}, "problems")
# Show what a script would, and not the value of a block's last line.
get_ipython().ast_node_interactivity = "none"

def _run(arguments):
    with _contextlib.redirect_stderr(_sys.stdout):
        assert _main(arguments) == 0
"""
COMPILE = ["gcc", "-std=c99", "-Wall", "-Wextra", "-Werror", "-c", "example.c"]


def cell(code, *tags):
    return f"```{{code-cell}} ipython3\n:tags: [{', '.join(tags)}]\n{code}```\n"


def as_cells(block):
    language, code = block.groups()
    if language == "python":
        return cell(code)
    if language == "c":
        check = f"_pathlib.Path('example.c').write_text({code!r})\n"
        check += f"if _shutil.which('gcc'):\n    _subprocess.run({COMPILE}, check=True)\n"
        return f"{block[0]}\n\n{cell(check, 'remove-cell')}"
    commands = re.findall(r"(?m)^sod-codesign (.*)", code.replace("\\\n", ""))
    calls = "".join(f"_run({shlex.split(each, comments=True)})\n" for each in commands)
    return f"{block[0]}\n\n{cell(calls, 'remove-input')}" if calls else block[0]


def run_examples(app, docname, source):
    if app.env.doc2path(docname).suffix == ".md" and BLOCK.search(source[0]):
        page = BLOCK.sub(as_cells, source[0])
        source[0] = f"{FRONT_MATTER}{cell(SET_UP, 'remove-cell')}\n{page}"


def check_readme(app):
    """This compiles the simulator and the fit too, so that no page shows the notice of that."""
    for printed in stale_outputs(ROOT):
        LOGGER.warning("README.md shows a stale output. Its example prints:\n%s", printed)


def check_reference(app, env):
    for name in cs.__all__:
        if not name.startswith("_") and f"codesign.{name}" not in env.domains["py"].objects:
            LOGGER.warning("docs/api.md lacks the public name %s", name)


def link_public_names(app, doctree):
    """Code that starts with a public name leads to its page."""
    for literal in list(doctree.findall(nodes.literal)):
        name = re.match(r"(?:cs\.|codesign\.)?(\w+)($|[.(])", literal.astext())
        is_free = not isinstance(literal.parent, nodes.title | nodes.reference | nodes.inline)
        if name and name[1] in cs.__all__ and is_free and not literal.parent.get("reftarget"):
            target = f"codesign.{name[1]}"
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
            literal.replace_self(link)
            link += literal


def keep_bars(app, what, name, member, options, lines):
    """In a docstring, bars are an absolute value and no substitution."""
    lines[:] = [line if ">>>" in line else line.replace("|", r"\|") for line in lines]


class Combinations(SphinxDirective):
    def run(self):
        return self.parse_text_to_nodes(combinations_table())


class Pictures(SphinxDirective):
    """The title and the first figure of each notebook that is named, as a link to it."""

    has_content = True

    def run(self):
        links = []
        for name in self.content:
            cells = json.loads((ROOT / f"notebooks/{name}.ipynb").read_text("utf-8"))["cells"]
            title = cells[0]["source"][0].strip("# \n")
            shown = (each.get("data", {}) for cell in cells for each in cell.get("outputs", ()))
            png = next(data["image/png"] for data in shown if "image/png" in data).strip()
            links.append(f"[![](data:image/png;base64,{png}){title}](../notebooks/{name}.ipynb)")
        paragraphs = self.parse_text_to_nodes("\n\n".join(links))
        return [nodes.container("", *paragraphs, classes=["pictures"])]


def setup(app):
    app.connect("builder-inited", check_readme)
    app.connect("env-check-consistency", check_reference)
    app.connect("source-read", run_examples)
    app.connect("doctree-read", link_public_names)
    app.connect("autodoc-process-docstring", keep_bars)
    app.add_directive("combinations", Combinations)
    app.add_directive("pictures", Pictures)
    return {"parallel_read_safe": True}
