"""A text file's lines, in the encoding that it marks, that the user names, or that fits."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

from bench.errors import BenchError
from bench.sources.formats import limits
from bench.sources.formats.sheet import Reading

_CHUNK = 2**20
# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@dataclass(frozen=True)
class TextFile:
    path: Path
    encoding: str

    @classmethod
    def open(cls, path: Path, reading: Reading) -> Self:
        with path.open("rb") as file:
            start = file.read(4)
        marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
        if encoding := marked or reading.encoding:
            return cls(path, encoding)
        if (sample := _western_sample(path)) is None:
            return cls(path, "utf-8")
        reading.warn(
            f"The file is not UTF-8, so it is read as Windows-1252, which gives {sample!r}. "
            "If that is wrong, name the encoding with data.encoding."
        )
        return cls(path, "cp1252")

    def lines(self) -> Iterator[str]:
        """Every kind of line end arrives as a line feed."""
        try:
            with self.path.open(encoding=self.encoding) as file:
                read = partial(file.readline, limits.LINE_CHARACTERS)
                for number, line in enumerate(iter(read, ""), 1):
                    if "\0" in line:
                        raise BenchError(
                            f"Line {number} holds a NUL character, so this may be no table. "
                            "Remove it, or if the file is UTF-16, set data.encoding=utf-16-le."
                        )
                    if len(line) == limits.LINE_CHARACTERS:
                        raise BenchError(
                            f"Line {number} reaches the limit of {len(line):,} characters. "
                            "Write one row a line."
                        )
                    yield line
        except UnicodeError:
            raise self._undecodable() from None

    def _undecodable(self) -> BenchError:
        with self.path.open(encoding=self.encoding, errors="replace") as file:
            damaged = ((number, line) for number, line in enumerate(file, 1) if "\ufffd" in line)
            number, line = next(damaged, (1, ""))
        place = line.find("\ufffd")
        return BenchError(
            f"Line {number} is not {self.encoding} text, near "
            f"{line[max(place - 15, 0) : place + 15]!r}. Save the file as "
            "CSV UTF-8, or name its encoding, as in data.encoding=cp1251."
        )


def _western_sample(path: Path) -> str | None:
    """Some of the text as Windows-1252, if it is not UTF-8 and reads as a Western language."""
    decoder, valid = codecs.getincrementaldecoder("utf-8")(), 0
    with path.open("rb") as file:
        try:
            while chunk := file.read(_CHUNK):
                valid += len(chunk) - len(decoder.decode(chunk))
            return None
        except UnicodeDecodeError:
            pass
    text = chunk.decode("utf-8", "ignore")
    damaged_utf8 = valid + len(text.encode()) - len(text) >= len(chunk) - len(text.encode())
    # Other scripts are runs of high bytes; Western accents stand among plain letters.
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", chunk)]
    other_script = 2 * sum(length for length in runs if length > 2) > sum(runs)
    found = re.search(rb"[^\r\n]{0,12}[\x80-\xff][^\r\n]{0,12}", chunk)
    if damaged_utf8 or other_script or b"\0" in chunk or found is None:
        return None
    return found[0].decode("cp1252", "replace")
