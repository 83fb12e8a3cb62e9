"""Run the README's examples, and compare what they print with the `text` block below each."""

import doctest
import io
import re
import shlex
import shutil
import tempfile
from contextlib import chdir, redirect_stdout

from codesign.cli import main

EXAMPLE = re.compile(r"^```(python|sh)\n((?:(?!```).)*)```\n\n```text\n(.*?)^```", re.S | re.M)


def printed_by(language, code):
    with redirect_stdout(io.StringIO()) as printed:
        if language == "python":
            exec(code, {})
        else:
            main(shlex.split(code.replace("\\\n", ""))[1:])
    return printed.getvalue()


def stale_outputs(root):
    """The true output of each example that shows another. Three dots stand for any text."""
    examples = EXAMPLE.findall((root / "README.md").read_text("utf-8"))
    assert examples, "the README shows no example with its output"
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shutil.copytree(root / "problems", "problems")
        outputs = [(shown, printed_by(language, code)) for language, code, shown in examples]
    matches = doctest.OutputChecker().check_output
    return [printed for shown, printed in outputs if not matches(shown, printed, doctest.ELLIPSIS)]
