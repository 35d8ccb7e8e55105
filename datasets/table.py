"""Users' tables of features, images or text, and embeddings with a table of labels."""

from collections.abc import Mapping
from os.path import normpath
from pathlib import Path
from typing import ClassVar

from pydantic import Field

from bench import registry
from bench.data import Data
from bench.dataset import Dataset
from bench.errors import BenchError
from bench.sources.formats.files import SUFFIXES
from bench.sources.tables.encoding import TableEncoding
from bench.sources.tables.inputs import find_file
from bench.sources.tables.load import load_table
from bench.sources.tables.notes import Notes
from bench.sources.tables.params import TableParams


class Table(Dataset):
    """Your own table (text, Parquet, Excel, JSON lines) or folder: features, images or text."""

    name = "FILE.csv"
    suffixes: ClassVar[tuple[str, ...]] = SUFFIXES
    Params = TableParams

    @property
    def label(self) -> str:
        """A folder never takes a benchmark's name, or it would stand beside published figures."""
        name = Path(normpath(self.source)).name
        return f"{name} (own)" if name in registry.datasets() and "." not in name else name

    def load(self) -> Data:
        try:
            path, params = self._table()
            data, self._encoding = load_table(path, self.root, params, Notes(self.label))
        except BenchError as error:
            raise BenchError(f"{self.source}: {error}") from None
        except MemoryError:
            raise BenchError(
                f"{self.source} does not fit in memory. Keep fewer rows or columns."
            ) from None
        return data

    def encoding(self) -> TableEncoding | None:
        """How the columns became features; None for other inputs."""
        if not hasattr(self, "_encoding"):
            self.load()
        return self._encoding

    def _table(self) -> tuple[Path, TableParams]:
        return Path(self.source), self.params


class EmbeddingParams(TableParams):
    table: str | None = Field(
        None, description="The table of labels, with one row for each row of features."
    )


class Embeddings(Table):
    """Your own rows × d features, with their labels and groups in the table `data.table`."""

    name = "FILE.npy"
    suffixes = (".npy",)
    Params = EmbeddingParams

    def files(self) -> Mapping[str, Path]:
        return {"file": Path(self.source), "table": self._table()[0]}

    def _table(self) -> tuple[Path, TableParams]:
        if self.params.table is None:
            raise BenchError(
                "The file holds no labels. Name a table with a row for each of its rows, as in "
                "--set data.table=labels.csv."
            )
        path = find_file(self.params.table, "table", [Path(self.source).parent, self.root])
        given = self.params.model_dump(exclude={"table"})
        if given["embeddings"]:
            raise BenchError("data.embeddings is unused: this file holds the features. Drop it.")
        return path, TableParams.parse(given | {"embeddings": self.source}, "data")
