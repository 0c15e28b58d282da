"""Rows of text as a terminal table, Markdown or CSV. The first row is the heading."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any

Table = Sequence[Sequence[Any]]


def printable(text: str) -> str:
    """Text with its control characters spelt out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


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
        if not isinstance(cell, str):
            return cell
        return ("'" if cell.lstrip().startswith(tuple("=+-@")) else "") + printable(cell)

    out = io.StringIO()
    csv.writer(out).writerows([map(safe, row) for row in table])
    return out.getvalue()
