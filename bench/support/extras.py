"""Packages that few users need, and that are installed on request."""

from importlib.util import find_spec

from bench.errors import BenchError


class MissingExtra(BenchError):
    pass


def require(purpose: str, extra: str, *modules: str) -> None:
    if absent := [name for name in modules if find_spec(name) is None]:
        raise MissingExtra(
            f"{purpose} needs the package {absent[0]}. "
            f"Run: pip install 'group-robust-bench[{extra}]'"
        )
