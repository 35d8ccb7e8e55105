"""Users' tables of features, image paths or text."""

from pathlib import Path

from bench.data import Data
from bench.dataset import Dataset
from bench.errors import BenchError
from bench.sources.tables.encoding import TableEncoding
from bench.sources.tables.load import load_table
from bench.sources.tables.params import TableParams


class Table(Dataset):
    """Your own table (.csv, .tsv) of features, image paths or text, with labels and groups."""

    name = "FILE.csv"
    suffixes = (".csv", ".tsv")
    Params = TableParams

    def load(self) -> Data:
        return self._read()[0]

    def encoding(self) -> TableEncoding | None:
        """How the columns became features; None for images and text. Reads the file."""
        return self._read()[1]

    def _read(self) -> tuple[Data, TableEncoding | None]:
        try:
            return load_table(Path(self.source), self.root, self.params)
        except BenchError as error:
            raise BenchError(f"{self.source}: {error}") from None
