"""Brings the files that lie outside docs/ into the site, so that a link works both there and in a checkout."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]


def on_files(files: Files, config: Any) -> Files:
    """Add the changelog, the guide for contributors and the notebooks."""
    for path in (ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("notebooks/*.ipynb")):
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """In the site all pages lie side by side."""
    return markdown.replace("](../", "](").replace("](docs/", "](")
