"""The tables of statistics packages, and the names of formats that are not read."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bench.errors import BenchError
from bench.sources.formats import limits
from bench.sources.formats.sheet import Warn, listing
from bench.support.extras import require

SUFFIXES = (".dta", ".sav", ".zsav", ".arff", ".h5", ".hdf5")
_NOT_READ = {
    rb"RD[AXB][23]\n|X\n\0\0\0[\x02\x03]": "R data",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "SAS data",
    rb"SQLite format 3": "an SQLite database",
    rb"MATLAB \d\.\d MAT-file": "MATLAB data",
    rb"CDF[\x01\x02\x05]": "NetCDF data",
    rb"Obj\x01": "Avro data",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|\0{128}DICM": "an image",
}


def read_statistics(path: Path, start: bytes, warn: Warn) -> Any:
    """An Arrow table, or None if the file is in none of these formats."""
    for mark, name in _NOT_READ.items():
        if re.match(mark, start):
            raise BenchError(f"This is {name}, which is not read. Give a CSV or Parquet table.")
    readers: dict[bytes, tuple[str, Callable[[Path, Warn], Any]]] = {
        rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\0": ("Stata", _stata),
        rb"\$FL[23]@": ("SPSS", _spss),
        rb"\x89HDF\r\n": ("HDF5", _hdf5),
        rb"(?i)(\xef\xbb\xbf)?(\s*+%[^\n]*+\n)*+\s*@relation\s": ("ARFF", _arff),
    }
    for mark, (name, read) in readers.items():
        if re.match(mark, start):
            import pyarrow as pa

            try:
                return pa.table({str(key): own for key, own in read(path, warn).items()})
            except (BenchError, MemoryError):
                raise
            except Exception as error:  # each library has its own for a damaged file
                raise BenchError(
                    f"This {name} file cannot be read ({str(error)[:120]}). Copy it again, or save "
                    "it as CSV."
                ) from None
    return None


def _stata(path: Path, warn: Warn) -> Any:
    import pandas as pd

    return _columns(pd.read_stata(path, compression=None))


def _spss(path: Path, warn: Warn) -> Any:
    require("An SPSS file", "formats", "pyreadstat")
    import pandas as pd

    return _columns(pd.read_spss(path))


def _arff(path: Path, warn: Warn) -> Any:
    require("An ARFF file", "formats", "arff")
    import arff
    import pandas as pd

    content = arff.loads(path.read_text("utf-8-sig"))
    return _columns(pd.DataFrame(content["data"], columns=[n for n, _ in content["attributes"]]))


def _columns(frame: Any) -> dict[str, Any]:
    """A column with value labels may mix them with numbers, so it becomes text."""
    return {
        name: own.astype("string") if own.dtype.kind == "O" else own for name, own in frame.items()
    }


def _hdf5(path: Path, warn: Warn) -> Any:
    """Its arrays as columns, a matrix as a column of vectors, and a record's fields as columns."""
    require("An HDF5 file", "formats", "h5py")
    import h5py
    import pyarrow as pa

    found: dict[str, Any] = {}
    with h5py.File(path, "r") as file:
        file.visititems(found.__setitem__)  # it follows no link to another file
        if any("pandas_type" in own.attrs for own in found.values()):
            raise BenchError(
                "This is pandas' HDF5 store, which holds pickles. Write it with to_parquet."
            )
        arrays = {n: own for n, own in found.items() if isinstance(own, h5py.Dataset)}
        plain = {
            n: a for n, a in arrays.items() if a.ndim in (1, 2) and not (a.external or a.is_virtual)
        }
        if len({len(own) for own in plain.values()}) != 1:
            shapes = listing(f"{name} {own.shape}" for name, own in arrays.items())
            raise BenchError(f"An HDF5 table needs arrays of one length, and this has: {shapes}.")
        if others := arrays.keys() - plain.keys():
            warn(f"These arrays are not columns, so they are not read: {listing(sorted(others))}.")
        limits.check_bytes(sum(own.nbytes for own in plain.values()), limits.TABLE_BYTES)
        columns: dict[str, Any] = {}
        for name, own in plain.items():
            values = own[()].astype(own.dtype.newbyteorder("="))
            fields = {field: values[field] for field in values.dtype.names or ()}
            columns |= fields or {name.replace("/", "."): values}
    return {
        name: pa.FixedSizeListArray.from_arrays(own.ravel(), own.shape[1]) if own.ndim > 1 else own
        for name, column in columns.items()
        for own in [column[:, 0] if column.shape[1:] == (1,) else column]
    }
