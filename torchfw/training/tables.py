"""Rows of text as a terminal table, Markdown or CSV. The first row is the heading."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any

Table = Sequence[Sequence[Any]]
# The surrogates stand for the bytes of a file's name that are no text.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Text with the characters spelt out that could command a terminal or reorder a line."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def show(*lines: str) -> None:
    """Print lines that may hold users' names."""
    print(*map(printable, lines), sep="\n", flush=True)


def to_text(table: Table) -> str:
    rows = [[printable(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def to_markdown(table: Table) -> str:
    # An underscore inside a word, as in k_sparse, means nothing to Markdown.
    markup = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")
    rows = [[markup.sub(r"\\\g<0>", printable(cell)) for cell in row] for row in table]
    rows.insert(1, ["---"] * len(rows[0]))
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def to_csv(table: Table) -> str:
    """Numbers stay numbers. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def safe(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and is_formula(cell) else cell

    out = io.StringIO()
    csv.writer(out).writerows([map(safe, row) for row in table])
    return out.getvalue()


def is_formula(text: str) -> bool:
    """Whether a spreadsheet might take it for one."""
    return bool(re.match(r"[\s\x00-\x1f]*[=+\-@]", text))
