"""How much is read. Each limit is far above real use, and stops a file that would fill memory."""

import os

from bench.errors import BenchError

GIB = 2**30
TABLE_BYTES = 8 * GIB
ARRAY_BYTES = 64 * GIB
LINE_CHARACTERS = 2**28
COLUMNS = 100_000
ROWS = 100_000_000
CELLS = 2_000_000_000
WORKBOOK_CELLS = 100_000_000
# Real tables unpack to some ten times their size.
EXPANSION, EXPANSION_FROM_BYTES = 500, 2**28


def memory_for_arrays() -> int:
    """ARRAY_BYTES, or the machine's memory if that is less."""
    if not hasattr(os, "sysconf"):
        return ARRAY_BYTES
    return min(ARRAY_BYTES, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))


def check_bytes(size: int, limit: int, what: str = "The file") -> None:
    if size > limit:
        raise BenchError(
            f"{what} takes at least {size / GIB:,.1f} GiB, and the limit is {limit / GIB:g} GiB. "
            "Keep fewer rows or columns."
        )


def check_unpacked(size: int, packed: int) -> None:
    check_bytes(size, TABLE_BYTES, "Decompressed, the file")
    if size > max(EXPANSION_FROM_BYTES, EXPANSION * packed):
        raise BenchError(
            f"The file decompresses to over {EXPANSION} times its size, which is the limit. "
            "If it really is a table, unpack it and give that."
        )


def check_shape(n_rows: int, n_columns: int) -> None:
    counts = {"columns": n_columns, "rows": n_rows, "cells": n_rows * n_columns}
    for (what, count), limit in zip(counts.items(), (COLUMNS, ROWS, CELLS), strict=True):
        if count > limit:
            raise BenchError(
                f"The table has at least {count:,} {what}, and the limit is {limit:,}. Keep fewer, "
                "or save the features as an .npy file beside a table of labels."
            )
