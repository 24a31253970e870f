"""The manual must be true.

Below a `<!-- tested -->` mark, a page's `sh` and `python` blocks are run, in order and in one folder. On every page,
commands must parse and links must lead somewhere.
"""

import logging
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import dgs
from dgs.api.options import CALLS, Options, flag, options_of
from dgs.cli.parser import parse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("cluster/**/*.md")]
TESTED = "<!-- tested -->"


def blocks(text):
    return re.findall(r"^```(\w*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


@each([page for page in PAGES if TESTED in page.read_text()])
def test_the_examples_run(page, here, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(logging.root, "handlers", [])
    examples = [block for block in blocks(page.read_text().partition(TESTED)[2]) if block[0] in ("sh", "python")]
    assert examples
    names = {}
    try:
        for language, code in examples:
            if language == "python":
                exec(code, names)
            else:
                done = subprocess.run(["bash", "-ec", code], capture_output=True, text=True, timeout=600)
                assert done.returncode == 0, code + done.stderr
    finally:
        logging.getLogger("dgs").setLevel(logging.NOTSET)


@each(PAGES)
def test_the_commands_parse(page):
    for _, code in blocks(page.read_text()):
        for line in re.findall(r"^(?:\$ )?dgs (\w[^|>&\n]*)", code.replace("\\\n", " "), re.MULTILINE):
            words = shlex.split(line, comments=True)
            values = parse(words)[1]
            Options(words[0], {name: value for name, value in values.items() if name in options_of(words[0])})


@each(PAGES)
def test_the_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    listed = (ROOT / "README.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in listed] == []


def test_every_flag_and_every_public_name_is_in_the_reference():
    flags = {flag(name) for call in CALLS for name in options_of(call)} - {"--client"}
    assert flags - set(re.findall(r"`(-[\w-]+)", (ROOT / "docs/commands.md").read_text())) == set()
    names = re.findall(r"`(?:dgs\.)?(\w+)", (ROOT / "docs/python.md").read_text())
    assert set(dgs.__all__) - set(names) == {"__version__"}
