"""Plain-text columns that no terminal width wraps or cuts."""

from collections.abc import Sequence


def align(rows: Sequence[Sequence[str]], n_left: int = 2) -> list[str]:
    """The first `n_left` columns are flush left, and the rest flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if position < n_left else cell.rjust(width)
            for position, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
