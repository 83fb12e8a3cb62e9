"""The examples in the README and docs/ run as they are written."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

from codesign.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "problems", tmp_path / "problems")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        if language == "c" and shutil.which("gcc"):
            Path("example.c").write_text(code)
            subprocess.run(
                ["gcc", "-std=c99", "-Wall", "-Wextra", "-Werror", "-c", "example.c"], check=True
            )
        for arguments in re.findall(r"sod-codesign (.*)", code if language == "sh" else ""):
            assert main(shlex.split(arguments)) == 0
    pyplot.close("all")


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
        ):
            linked = page.parent / target if target else page
            assert linked.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", linked.read_text("utf-8").lower())
                assert anchor in [
                    re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in headings
                ]


def test_ci_runs_the_readmes_test_command():
    (command,) = [code for _, code in blocks(PAGES[0]) if "pytest" in code]
    assert command in (ROOT / ".ci" / "run").read_text()


def test_the_comparison_script(tmp_path):
    script = ROOT / "problems" / "compare_with_kalman.py"
    printed = subprocess.check_output(
        [sys.executable, script, "--budgets", "0.1"], cwd=tmp_path, text=True
    )
    assert re.search("poly_quadratic .* holds", printed)
    assert re.search("kalman .* FAILS", printed)
    assert (tmp_path / "trade_off.png").exists()
