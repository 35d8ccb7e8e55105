"""The result store: a folder a run under --out. Imports no torch."""

import re
import shutil
import uuid
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, TypeVar

from bench.store.config import Config, Request, Run, run_name
from bench.store.migrations.records import upgraded
from bench.store.record import Record
from bench.support import progress
from bench.support.arrays import Array, digest
from bench.support.cache import Cache
from bench.support.files import DamagedFile, read_arrays, read_json, write_json
from bench.support.locks import is_locked, locked

RESULT = "result.json"
PREDICTIONS = "predictions.npz"
HEAD = "head.npz"
WEIGHTS = "weights.npz"
INFERRED = "inferred.npz"
TRADEOFF = "tradeoff.npz"
HISTORY = "history.npz"
_FAILURE = "failure.json"
_BATCH = "batch.json"
_REPEAT = "repeat.json"  # --force asked for this finished run again
_NEXT = "next"  # where that is written

Parsed = TypeVar("Parsed")


@dataclass(frozen=True)
class Result:
    folder: Path
    config: Config
    seed: int
    content: Record  # and the configuration, as result.json holds it

    def predictions(self) -> dict[str, Array]:
        return read_arrays(self.folder / PREDICTIONS)

    def has_predictions(self) -> bool:
        return zipfile.is_zipfile(self.folder / PREDICTIONS)  # reads only its end

    @property
    def awaits_repeat(self) -> bool:
        return (self.folder / _REPEAT).exists()


@dataclass(frozen=True)
class Failure:
    state: Literal["failed", "cancelled"]
    error: str
    log: str | None

    def under(self, root: Path) -> "Failure":
        """With its log where it is now, if --out has been moved or copied."""
        stored = re.search(r"/(_sweeps/[^/]+/[^/]+|_logs/[^/]+)$", self.log or "")
        if stored and (root / stored[1]).exists():
            return replace(self, log=str(root / stored[1]))
        return self


@dataclass(frozen=True)
class Store:
    root: Path

    @property
    def cache(self) -> Cache:
        return Cache(self.root / "_cache")

    def own(
        self, what: Literal["figures", "inputs", "logs", "studies", "sweeps", "tracking", "winners"]
    ) -> Path:
        """One of the store's own folders."""
        return self.root / f"_{what}"

    def folder(self, config: Config, seed: int) -> Path:
        return self.root / _slug(config.dataset) / _slug(config.method) / run_name(config, seed)

    def scratch(self, run: Run) -> Path:
        """Where an unfinished run keeps its checkpoints."""
        return self.folder(run.config, run.seed) / "resume"

    def lock(self, run: Run) -> AbstractContextManager[None]:
        return locked(self._lock_file(run), str(run))

    def _lock_file(self, run: Run) -> Path:
        return self.cache.root / "locks" / f"run-{run.config.id}-{run.seed}"

    def result(self, config: Config, seed: int) -> Result | None:
        return _read(self.folder(config, seed) / RESULT, _result)

    def is_finished(self, run: Run) -> bool:
        return self.has_finished(run.config, run.seed)

    def has_finished(self, config: Config, seed: int) -> bool:
        result = self.result(config, seed)
        return result is not None and result.has_predictions() and not result.awaits_repeat

    def results(self) -> Iterator[Result]:
        for path in sorted(self.root.glob(f"[!_]*/*/*/{RESULT}"), key=str):
            if (result := _read(path, _result)) is not None:
                yield result

    def force(self, runs: Iterable[Run]) -> None:
        """Has these runs made again from their start. A stored result stays until then."""
        owners: set[str] = set()
        for run in runs:
            owners.update(run.config.method.split("+"))
            if self.result(run.config, run.seed):
                write_json(self.folder(run.config, run.seed) / _REPEAT, {})
            if not is_locked(self._lock_file(run)):
                _remove([self.scratch(run)])
        for owner in owners:
            write_json(self._forced_file(owner), {"token": uuid.uuid4().hex[:12]})

    def forced(self, owner: str) -> str | None:
        """Changes at each `force` of a method, so that its cached phases are made again too."""
        return _read(self._forced_file(owner), lambda _, content: content["token"])

    def _forced_file(self, owner: str) -> Path:
        return self.cache.root / "forced" / f"{digest(owner)}.json"

    def begin(self, run: Run) -> Path:
        """The folder for its files: beside the stored result, if that is to be replaced."""
        folder = self.folder(run.config, run.seed)
        if not (folder / _REPEAT).exists():
            return folder
        _remove([folder / _NEXT])
        return folder / _NEXT

    def finish(self, run: Run, content: Record) -> None:
        """Call last: result.json is what makes a run finished."""
        self.record_search(run)
        folder = self.folder(run.config, run.seed)
        written = folder / _NEXT if (folder / _REPEAT).exists() else folder
        if written != folder and (old_run := self.result(run.config, run.seed)):
            first = old_run.content.get("first_finished", old_run.content["finished"])
            content = {**content, "first_finished": first}
        write_json(written / RESULT, {**run.config.to_json(), "seed": run.seed, **content})
        if written != folder:
            for kept in (*folder.glob("search-*.json"), *folder.glob(_BATCH)):
                shutil.copyfile(kept, written / kept.name)
            old = self.root / "_replaced" / run.name
            _remove([old])
            old.parent.mkdir(exist_ok=True)
            (folder.rename(old) / _NEXT).rename(folder)
            _remove([old])
        _remove(self._litter(run))

    def tidy(self, run: Run) -> None:
        """Ends `finish` for a process that died just after it had written the result."""
        litter = self._litter(run)
        if litter and self.is_finished(run) and not is_locked(self._lock_file(run)):
            with suppress(OSError):  # another user's run
                _remove(litter)

    def _litter(self, run: Run) -> list[Path]:
        """What only an unfinished run has."""
        scratch = self.scratch(run)
        return [
            path
            for path in scratch.parent.glob("*")
            if path.name in (scratch.name, _FAILURE) or path.match(".*.tmp")
        ]

    def record_failure(self, run: Run, failure: Failure) -> None:
        self.write_failure(run.config, run.seed, failure)

    def write_failure(self, config: Config, seed: int, failure: Failure) -> None:
        write_json(self.folder(config, seed) / _FAILURE, vars(failure))

    def clear_failure(self, run: Run) -> None:
        (self.folder(run.config, run.seed) / _FAILURE).unlink(missing_ok=True)

    def failure(self, config: Config, seed: int) -> Failure | None:
        failure = _read(
            self.folder(config, seed) / _FAILURE,
            lambda _, content: Failure(content["state"], content["error"], content["log"]),
        )
        return failure and failure.under(self.root)

    def record_batch(self, run: Run) -> None:
        path = self.folder(run.config, run.seed) / _BATCH
        if run.batch:
            write_json(path, {"params": run.batch})
        else:
            path.unlink(missing_ok=True)

    def batch(self, config: Config, seed: int) -> list[dict[str, Any]] | None:
        """The `Run.batch` that this run was last started with."""
        return _read(self.folder(config, seed) / _BATCH, lambda _, content: content["params"])

    def record_search(self, run: Run) -> None:
        """A file of its own, since a finished run can become a trial of a later search."""
        if run.search:
            path = self.folder(run.config, run.seed) / f"search-{digest(run.search)}.json"
            if not path.exists():
                write_json(path, run.search)

    def searches_of(self, results: Iterable[Result]) -> Iterator[Request]:
        """Those that these runs belong to. A trial that is not among them gets a stand-in."""
        found: dict[str, tuple[dict[str, Any], dict[int, Config]]] = {}
        for result in results:
            for path in sorted(result.folder.glob("search-*.json")):
                if place := _read(path, lambda _, content: content):
                    number = place.pop("trial")
                    found.setdefault(digest(place), (place, {}))[1][number] = result.config
        for place, known in found.values():
            model = next(iter(known.values()))
            trials = [
                known.get(n)
                or replace(model, params=model.params | dict.fromkeys(place["searched"], f"#{n}"))
                for n in range(place["trials"])
            ]
            yield replace(Request.from_json(place | {"trials": []}), trials=tuple(trials))

    def record_request(self, request: Request) -> None:
        content = request.to_json()
        write_json(self.root / "_requests" / f"{digest(content)}.json", content)

    def record_space(self, search: Request, space: Mapping[str, str]) -> None:
        """What it draws each parameter from."""
        write_json(self._space_file(search), {"space": space})

    def space(self, search: Request) -> dict[str, str]:
        return _read(self._space_file(search), lambda _, content: content["space"]) or {}

    def _space_file(self, search: Request) -> Path:
        return self.root / "_spaces" / f"{digest([own.id for own in search.trials])}.json"

    def record_code(self, code: str, texts: Mapping[str, str]) -> None:
        """A method's source, by module, for people to read. Nothing ever runs it from here."""
        if not self._code_file(code).exists():
            write_json(self._code_file(code), {"modules": texts})

    def code(self, code: str) -> dict[str, str]:
        return _read(self._code_file(code), lambda _, content: content["modules"]) or {}

    def _code_file(self, code: str) -> Path:
        return self.root / "_code" / f"{_slug(code)}.json"

    def requests(self) -> Iterator[Request]:
        for path in sorted(self.root.glob("_requests/*.json")):
            if request := _read(path, lambda _, content: Request.from_json(content)):
                yield request


def _remove(paths: list[Path]) -> None:
    for path in paths:
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)


def _result(path: Path, content: dict[str, Any]) -> Result:
    return Result(path.parent, Config.from_json(content), content["seed"], upgraded(content))


def _read(path: Path, parse: Callable[[Path, dict[str, Any]], Parsed]) -> Parsed | None:
    try:
        return parse(path, read_json(path))
    except FileNotFoundError:
        return None
    except (DamagedFile, KeyError) as error:
        problem = f"{path} lacks {error}." if isinstance(error, KeyError) else error
        progress.warn(f"{problem} It is ignored; repeating its command writes it again.")
    return None


def _slug(name: str) -> str:
    """A safe folder name. Names that start with _ are the store's own."""
    return re.sub(r"[^A-Za-z0-9._-]+", "-", name).lstrip("._-")[:80] or "unnamed"
