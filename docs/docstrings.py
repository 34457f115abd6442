"""End each section of the API page with the docstrings of the names in its table, when mkdocs renders it."""

import re
from typing import Any


def with_docstrings(section: str) -> str:
    """Add a directive of mkdocstrings for each function, class or module that the table's first column names."""
    first_column = " ".join(re.findall(r"^\| (`.*?) \|", section, re.MULTILINE))
    names = dict.fromkeys(re.findall(r"`(\w+)[^`]*`", first_column))
    return section + "\n" + "".join(f"::: cold_jax.{name}\n" for name in names) + "\n"


def on_page_markdown(markdown: str, *, page: Any, **_: Any) -> str:
    if page.file.src_uri != "api.md":
        return markdown
    return "".join(map(with_docstrings, re.split(r"^(?=## )", markdown, flags=re.MULTILINE)))
