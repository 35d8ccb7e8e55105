"""Users' tables: from a file's cells to a dataset."""
