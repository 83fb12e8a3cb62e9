"""What the site adds to plain Markdown: examples that run, links to names, and one table.

In a page under docs/, each `python` block runs, as does each line of an `sh` block that starts with
sod-codesign, and the output is shown. Each `c` block is compiled. A `bash` block is only shown.
"""

import re
import shlex
from pathlib import Path

from combinations import combinations_table
from docutils import nodes
from sphinx import addnodes
from sphinx.util.docutils import SphinxDirective

import codesign as cs

PROBLEMS = Path(__file__).parents[2] / "problems"
BLOCK = re.compile(r"^```(python|sh|c)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
FRONT_MATTER = "---\nfile_format: mystnb\nkernelspec: {name: python3}\n---\n"
SET_UP = f"""\
%matplotlib inline
import pathlib as _pathlib, shutil as _shutil, subprocess as _subprocess
from codesign.cli import main as _main
_shutil.copytree({str(PROBLEMS)!r}, "problems")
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
    calls = "".join(f"assert _main({shlex.split(each, comments=True)}) == 0\n" for each in commands)
    return f"{block[0]}\n\n{cell(calls, 'remove-input')}" if calls else block[0]


def run_examples(app, docname, source):
    if app.env.doc2path(docname).suffix == ".md" and BLOCK.search(source[0]):
        page = BLOCK.sub(as_cells, source[0])
        source[0] = f"{FRONT_MATTER}{cell(SET_UP, 'remove-cell')}\n{page}"


def compile_simulator(app):
    """Once, so that no page shows the notice of it."""
    cs.simulate(cs.Plant(A=1, C=1, w_rms=1, v_rms=1), cs.Periodic(), cs.EventKalman(), steps=1)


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


def setup(app):
    app.connect("builder-inited", compile_simulator)
    app.connect("source-read", run_examples)
    app.connect("doctree-read", link_public_names)
    app.connect("autodoc-process-docstring", keep_bars)
    app.add_directive("combinations", Combinations)
    return {"parallel_read_safe": True}
