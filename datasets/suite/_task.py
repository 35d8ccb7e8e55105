"""What the suite's tasks share: pinned source files, made into a table like a user's."""

import hashlib
import tempfile
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import Field

from bench.data import Data
from bench.dataset import DataParams, Dataset
from bench.errors import BenchError
from bench.sources.tables.encoding import TableEncoding
from bench.sources.tables.load import load_table
from bench.sources.tables.notes import Notes
from bench.sources.tables.params import TableParams
from bench.support.remote import Download

if TYPE_CHECKING:
    from pandas import DataFrame

MOST_ROWS = 8000


class TaskParams(DataParams):
    split_seed: Annotated[int, Field(ge=0)] | Literal["run"] = Field(
        0,
        description="The seed of a split that is drawn at random. With run, each run's seed draws "
        "its own split.",
    )


class Task(Dataset):
    Params = TaskParams
    download: ClassVar[Download]
    # Of a download that is unpacked: patterns of the files used, and their `content_hash`.
    reads: ClassVar[tuple[str, ...]] = ()
    sha256: ClassVar[str] = ""
    columns: ClassVar[Mapping[str, Any]] = {}  # the `data.*` settings that its table needs

    @classmethod
    @abstractmethod
    def rows(cls, folder: Path) -> "DataFrame":
        """With the class in `y`, the attribute in `a`, and perhaps a `unit`."""

    def files(self) -> Mapping[str, Path]:
        return {"folder": self.root / self.download.folder}

    def load(self) -> Data:
        return self._loaded()[0]

    def encoding(self) -> TableEncoding | None:
        return self._loaded()[1]

    def _loaded(self) -> tuple[Data, TableEncoding | None]:
        folder = self.files()["folder"]
        patterns = self.reads or [file.name for file in self.download.files]
        files = sorted(own for pattern in patterns for own in folder.glob(pattern))
        if not (stamps := tuple((f, f.stat().st_mtime_ns, f.stat().st_size) for f in files)):
            raise BenchError(
                f"{self.label} needs its files in {folder}. Point --data-root at your copy, or "
                f"run: python -m bench data download {self.label}"
            )
        params = TableParams.parse({**self.columns, "split_seed": self.params.split_seed}, "data")
        with tempfile.TemporaryDirectory() as scratch:  # the data's folder may be read-only
            table = Path(scratch) / "rows.csv"
            table.write_bytes(_prepared(type(self), folder, stamps))
            return load_table(table, folder, params, Notes(self.label, quiet=True))


def content_hash(hashes: Mapping[str, str]) -> str:
    """The SHA-256 of what `sha256sum` prints for these files, in the order of their paths."""
    lines = (f"{hashes[name]}  {name}\n" for name in sorted(hashes))
    return hashlib.sha256("".join(lines).encode()).hexdigest()


@lru_cache(maxsize=2)
def _prepared(task: type[Task], folder: Path, stamps: tuple[tuple[Path, int, int], ...]) -> bytes:
    found = {
        path.relative_to(folder).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path, _, _ in stamps
    }
    pinned = {own.name: str(own.checksum).removeprefix("sha256:") for own in task.download.files}
    if content_hash(found) != (task.sha256 or content_hash(pinned)):
        raise BenchError(
            f"The files in {folder} are not those that {task.name} is pinned to: some are missing "
            "or changed. Move the folder away, and download it again."
        )
    return task.rows(folder).to_csv(index=False, lineterminator="\n").encode()


def shuffled(rows: "DataFrame") -> "DataFrame":
    """By a hash, which no library's release changes. A unit's rows stay together."""
    keys = rows["unit"] if "unit" in rows else range(len(rows))
    hashes = [hashlib.sha256(str(key).encode()).digest() for key in keys]
    return rows.iloc[sorted(range(len(rows)), key=hashes.__getitem__)]


def capped(rows: "DataFrame") -> "DataFrame":
    return shuffled(rows).head(MOST_ROWS)


def read_csv(path: Path, **roles: str) -> "DataFrame":
    """Cells stay text, so no number is rounded on the way. `roles` rename columns."""
    import pandas as pd

    rows = pd.read_csv(path, dtype=str, keep_default_na=False)
    return rows.rename(columns={column: role for role, column in roles.items()})


def frame(rows: Sequence[Sequence[str]], *columns: str) -> "DataFrame":
    import pandas as pd

    return pd.DataFrame(rows, columns=columns)


def where(holds: Iterable[bool], yes: str, no: str) -> list[str]:
    return [yes if own else no for own in holds]
