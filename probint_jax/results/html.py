"""The short tables that a notebook shows for a result. All text in them is escaped."""

from collections.abc import Iterable, Sequence
from html import escape

# A longer table is cut to this many rows.
MAX_ROWS = 10


def html_table(
    title: str, note: str, header: Sequence[str], rows: Iterable[Sequence[str]], count: int
) -> str:
    """A `title` and a `note` above the first `rows` of `count`, which each start with a name."""
    lines = [_row(header, len(header)), *(_row(row, 1) for row in rows)]
    if (left_out := count - len(lines) + 1) > 0:
        lines.append(f'<tr><td colspan="{len(header)}">and {left_out:,} more</td></tr>')
    return (
        f"<div><p><b>{_text(title)}</b>: {_text(note)}</p>"
        f"<table><thead>{lines[0]}</thead><tbody>{''.join(lines[1:])}</tbody></table></div>"
    )


def _row(cells: Sequence[str], headings: int) -> str:
    tags = ["th"] * headings + ["td"] * (len(cells) - headings)
    style = 'style="text-align: right; padding: 0.2em 0.6em"'
    pairs = zip(tags, cells, strict=True)
    return f"<tr>{''.join(f'<{tag} {style}>{_text(x)}</{tag}>' for tag, x in pairs)}</tr>"


def _text(text: str) -> str:
    """A notebook would read what stands between two dollar signs as a formula."""
    return escape(text).replace("$", "<span>$</span>")
