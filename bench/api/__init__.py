"""The Python face: what `bench.__all__` names, and the exports that it reads."""
