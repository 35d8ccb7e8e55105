"""Fetches one file: resumes, refuses web pages, and checks the checksum."""

import hashlib
import re
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from bench.errors import BenchError
from bench.support import progress
from bench.support.version import VERSION

_TIMEOUT_SECONDS = 60
_BLOCK = 1 << 16
_MEGABYTE = 10**6
_WEB_PAGE = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype|!--|html|head|body|\?xml)", re.IGNORECASE)


class SourceFailed(BenchError):
    """The message says what went wrong with one source. Another may still work."""


class _Interrupted(SourceFailed):
    pass


def fetch(url: str, path: Path, checksum: str | None, label: str) -> None:
    """Completes `path`, which may hold the start of the file from an earlier try."""
    while True:
        before = _size(path)
        try:
            _append(url, path, label)
            break
        except _Interrupted:
            if _size(path) <= before:  # go on only while the tries get further
                raise
    if checksum and (found := _checksum(path, checksum.partition(":")[0])) != checksum:
        path.unlink()
        raise SourceFailed(f"the checksum is {found}, not {checksum}")


def _append(url: str, path: Path, label: str) -> None:
    have = _size(path)
    headers = {"User-Agent": f"bench/{VERSION}"} | ({"Range": f"bytes={have}-"} if have else {})
    try:
        response = urlopen(Request(url, headers=headers), timeout=_TIMEOUT_SECONDS)
    except HTTPError as error:
        error.close()
        if error.code == 416 and have:  # nothing lies beyond what we have
            return
        raise SourceFailed(f"HTTP {error.code} {error.reason}") from None
    except (OSError, HTTPException, ValueError) as error:
        raise SourceFailed(str(getattr(error, "reason", error))) from None
    with response:
        if response.status != 206:
            have = 0
        elif not response.headers.get("Content-Range", "").startswith(f"bytes {have}-"):
            path.unlink(missing_ok=True)
            raise SourceFailed("it sent the wrong part of the file")
        _save(response, path, have, label)


def _save(response: Any, path: Path, have: int, label: str) -> None:
    length = response.headers.get("Content-Length", "")
    total = have + int(length) if length.isdecimal() else 0
    block = _read(response)
    if _WEB_PAGE.match(block):
        raise SourceFailed("it sent a web page, such as a login or quota notice, not the file")
    if not block and not total:
        raise SourceFailed("it sent an empty file")
    with (
        path.open("ab" if have else "wb") as file,
        progress.track(f"{label} (MB)", total // _MEGABYTE, have // _MEGABYTE) as advance,
    ):
        while block:
            file.write(block)
            advance((have + len(block)) // _MEGABYTE - have // _MEGABYTE)
            have += len(block)
            block = _read(response)
    if have < total:
        raise _Interrupted(f"the connection closed after {have:,} of {total:,} bytes")


def _read(response: Any) -> bytes:
    try:
        return response.read(_BLOCK)
    except (OSError, HTTPException) as error:
        raise _Interrupted(f"the connection broke ({error})") from None


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _checksum(path: Path, kind: str) -> str:
    state = hashlib.new(kind.removeprefix("git-"), usedforsecurity=False)
    if kind.startswith("git-"):
        state.update(f"blob {_size(path)}\0".encode())
    with path.open("rb") as file:
        return f"{kind}:{hashlib.file_digest(file, lambda: state).hexdigest()}"
