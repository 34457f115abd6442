"""The code of the README and the manual. `python -m tests.pages FOLDER` writes the copy that is kept for a release."""

import re
import sys
from pathlib import Path
from typing import NamedTuple

from tests.problems import ROOT

PRESENT = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# The code of each release's README and manual stands for the programs that its users wrote.
RELEASED = sorted((ROOT / "tests" / "stored").glob("*/examples/**/*.md"))
_CHECK = re.compile(r"cold-jax site .* --check\n")


class Block(NamedTuple):
    language: str
    code: str


def blocks(page):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    return [Block(*block) for block in found]


def program(page):
    """The blocks that use the library. The others show output, install it, or run the repository's experiments."""

    def uses_the_library(block):
        if block.language == "bash":
            return any(line.startswith("cold-jax ") for line in block.code.splitlines())
        return block.language != "text"

    return list(filter(uses_the_library, blocks(page)))


def begins_with(page, expected):
    """Whether the page first runs this program. A site's `--check` changes nothing, so it may come in between."""
    found = [block for block in program(page) if block in expected or not _CHECK.fullmatch(block.code)]
    return found[: len(expected)] == expected


def to_run(present=PRESENT, released=RELEASED):
    """Every present page with code, and each released one whose program no page before it begins with."""
    pages = [page for page in present if blocks(page)]
    for page in released:
        if not any(begins_with(other, program(page)) for other in pages):
            pages.append(page)
    return pages


def is_between_sites(page):
    """Such a page's commands run side by side, each in a process of its own."""
    return page.match("how-to/sites.md")


def label(page):
    return page.relative_to(ROOT).as_posix()


if __name__ == "__main__":
    for page in filter(program, PRESENT):
        copy = Path(sys.argv[1]) / label(page).removeprefix("docs/")
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_text("\n".join(f"```{language}\n{code}```\n" for language, code in program(page)), "utf-8")
