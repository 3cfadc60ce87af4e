"""The examples in the README and the manual run, and what the pages refer to exists.

A page's `python` and `sh` blocks run in their order in one empty folder, so each may use what those before it
left. `text` and `console` blocks are not run; `console` is for the commands that install and test the project.
"""

import json
import os
import re
import subprocess
import sys
import sysconfig
import textwrap
import tomllib
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

import pytest

pytestmark = pytest.mark.usefixtures("unoptimized")

ROOT = Path(__file__).resolve().parents[1]
README = ROOT / "README.md"
MANUAL = [*sorted((ROOT / "docs").glob("*.md")), ROOT / "CONTRIBUTING.md"]

RUN, SHOWN = {"python", "sh"}, {"text", "console"}
FENCE = re.compile(r"^ *(?P<fence>`{3,})(?P<language>[^`\n]*)\n(?P<code>.*?)^ *(?P=fence) *$", re.M | re.S)

# The blank lines before a block make tracebacks and shell errors give the page's own line numbers.
RUNNER = """
import json, subprocess, sys

page, namespace = sys.argv.pop(), {"__name__": "__main__"}
for language, line, code in json.load(sys.stdin):
    code = "\\n" * (line - 1) + code
    if language == "python":
        exec(compile(code, page, "exec"), namespace)
    elif status := subprocess.run(["bash", "-e", "-o", "pipefail", "-c", code, page]).returncode:
        sys.exit(f"{page}:{line}: the sh block exited with {status}")
"""

each_page = pytest.mark.parametrize("page", [README, *MANUAL], ids=lambda page: page.name)


class Block(NamedTuple):
    language: str
    line: int
    code: str


def blocks(page, languages=None):
    text = page.read_text("utf-8")
    found = [
        Block(match["language"], text.count("\n", 0, match.start("code")) + 1, textwrap.dedent(match["code"]))
        for match in FENCE.finditer(text)
    ]
    return [block for block in found if languages is None or block.language in languages]


def run_page(page, scratch):
    folder = scratch / "work"
    folder.mkdir()
    search_path = [str(Path(sys.executable).parent), sysconfig.get_path("scripts"), os.environ["PATH"]]
    environment = os.environ | {
        "PATH": os.pathsep.join(search_path),
        "XDG_CACHE_HOME": str(scratch / "cache"),
        "MPLBACKEND": "Agg",
        "PYTHONUTF8": "1",
    }
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    return subprocess.run(
        [sys.executable, "-c", RUNNER, str(page)],
        input=json.dumps(blocks(page, RUN)),
        cwd=folder,
        env=environment,
        capture_output=True,
        encoding="utf-8",
        timeout=1200,
    )


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


def anchors(page):
    """The fragments that GitHub gives to a page's headings."""
    names = [
        re.sub(r"[^\w\- ]", "", heading.strip().lower()).replace(" ", "-")
        for heading in re.findall(r"^#+ (.*)$", prose(page), re.M)
    ]
    return {f"{name}-{names[:i].count(name)}" if name in names[:i] else name for i, name in enumerate(names)}


def broken_links(page):
    text = re.sub(r"`[^`]*`", "", prose(page))
    patterns = (r"\]\(([^)\s]+)[^)]*\)", r"^\[[^\]^]+\]: +(\S+)", r'\b(?:src|href)="([^"]+)"')
    broken = []
    for link in (link for pattern in patterns for link in re.findall(pattern, text, re.M)):
        scheme, host, path, _, fragment = urlsplit(link)
        if scheme or host:
            continue
        target = page.parent / unquote(path) if path else page
        to_heading = fragment and target.suffix == ".md"
        if not target.exists() or (to_heading and unquote(fragment) not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize(
    "page",
    [README, *(pytest.param(page, marks=pytest.mark.slow) for page in MANUAL if blocks(page, RUN))],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path):
    assert blocks(page, RUN), "the page has no example"
    if any("import torch" in block.code for block in blocks(page, RUN)):
        pytest.importorskip("torch")
    result = run_page(page, tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr


@each_page
def test_no_block_escapes_the_tests_by_its_label(page):
    assert [(block.line, block.language) for block in blocks(page) if block.language not in RUN | SHOWN] == []
    assert "```" not in prose(page), "a block is not closed"


@each_page
def test_links_and_images_resolve(page):
    assert broken_links(page) == []


@each_page
def test_make_targets_exist(page):
    targets = re.findall(r"^([a-z][\w-]*):(?!=)", (ROOT / "Makefile").read_text("utf-8"), re.M)
    commands = [line for block in blocks(page, {"console"}) for line in block.code.splitlines()]
    commands += re.findall(r"`(make [^`]*)`", prose(page))
    named = {
        word
        for command in commands
        for arguments in re.findall(r"\bmake ([^&|;]*)", re.sub(r'"[^"]*"', "", command).partition("#")[0])
        for word in arguments.split()
        if "=" not in word and not word.startswith("-")
    }
    assert named <= set(targets)


@each_page
def test_extras_exist(page):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    lists = re.findall(r"""pip install [^\n`]*?(?:\.|fnipm[-_]jax)\[([^\]]*)\]""", page.read_text("utf-8"))
    named = {extra.strip() for extras in lists for extra in extras.split(",")}
    assert named <= set(project["optional-dependencies"])


def test_blocks_share_names_and_files_in_order(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nfirst = 2\n```\n```text\nnot code\n```\n```sh\necho 3 > second\n```\n"
        "- In a list:\n  ```python\n  print(first * int(open('second').read()))\n  ```\n"
    )
    result = run_page(page, tmp_path)
    assert (result.returncode, result.stdout) == (0, "6\n")


@pytest.mark.parametrize(
    ("block", "place"), [("python\n1 / 0", 'page.md", line 4'), ("sh\nfalse\ntrue", "page.md:4")]
)
def test_a_failing_block_is_reported_with_its_line(block, place, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"# Title\n\n```{block}\n```\n")
    result = run_page(page, tmp_path)
    assert result.returncode != 0 and place in result.stderr


def test_missing_files_and_headings_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# The `x` axis\n[a](#the-x-axis) [b](page.md#other) ![c](gone.png) `f[0](y)`\n")
    assert broken_links(page) == ["page.md#other", "gone.png"]
