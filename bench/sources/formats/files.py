"""Reads one file as a table. Its content decides the format, so any suffix will do."""

import re
import tempfile
import zipfile
import zlib
from pathlib import Path

from bench.errors import BenchError
from bench.sources.formats import limits, statistics
from bench.sources.formats.compression import unpack
from bench.sources.formats.delimited import read_delimited
from bench.sources.formats.json_rows import read_json_rows
from bench.sources.formats.sheet import Reading, Sheet
from bench.sources.formats.text import TextFile
from bench.sources.formats.workbook import read_workbook

SUFFIXES = (
    *(".csv", ".tsv", ".tab", ".txt", ".data", ".dat", ".jsonl", ".ndjson", ".json"),
    *(".parquet", ".arrow", ".feather", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
    *statistics.SUFFIXES,
    *(".gz", ".bz2", ".xz", ".zst", ".zip"),
)
_ARROW_MARKS = (b"PAR1", b"ARROW1", b"\xff\xff\xff\xff")
_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"
_PICKLE_MARKS = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_JSON_START = re.compile(r'\s*((//|```).*\n\s*)*(\[\s*)?\{\s*"')  # also below what JSON forbids
_START = 1 << 16  # bytes; an ARFF file may start with pages of comments
_MOST_LAYERS = 2  # as in .tar.gz


def read_file(path: Path, reading: Reading, layers: int = 0) -> Sheet:
    """Errors leave the path to the caller."""
    try:
        with path.open("rb") as file:
            start = file.read(_START)
    except OSError as error:
        raise BenchError(f"Cannot read the file ({error.strerror}). Check its path.") from None
    limits.check_bytes(path.stat().st_size, limits.TABLE_BYTES)
    if start.startswith(_PICKLE_MARKS):
        raise BenchError("This is a pickle, and none is ever loaded. Save it as Parquet or CSV.")
    if start.startswith(_OLD_EXCEL_MARK) or (start.startswith(b"PK") and _is_workbook(path)):
        _refuse_unused("a workbook", encoding=reading.encoding)
        try:
            return read_workbook(path, reading)
        except (zipfile.BadZipFile, zlib.error) as error:
            raise BenchError(f"The workbook is damaged ({error}). Copy it again.") from None
    if layers < _MOST_LAYERS:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            if unpack(path, start, unpacked := Path(folder) / "table"):
                return read_file(unpacked, reading, layers + 1)
    _refuse_unused("no workbook", sheet=reading.worksheet)
    table = statistics.read_statistics(path, start, reading.warn)
    if table is not None or start.startswith(_ARROW_MARKS):
        from bench.sources.formats.arrow import read_arrow

        _refuse_unused(
            "one that names its own columns and types",
            encoding=reading.encoding,
            columns=reading.names,
        )
        return read_arrow(path, start, table)
    text = TextFile.open(path, reading)
    with path.open(encoding=text.encoding, errors="replace") as opened:
        is_json = _JSON_START.match(opened.read(4096))
    if is_json:
        _refuse_unused("JSON", columns=reading.names)
        return read_json_rows(text, reading.warn)
    return read_delimited(text, reading)


def _is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return bool(_WORKBOOK_PARTS & set(archive.namelist()))
    except zipfile.BadZipFile:
        return False


def _refuse_unused(what: str, **settings: object) -> None:
    for key, value in settings.items():
        if value is not None:
            key = "header" if value == () else key
            raise BenchError(f"data.{key} is unused: the file is {what}. Drop the setting.")
