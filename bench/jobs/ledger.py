"""What each command has taken on: a folder under OUT/_sweeps, which `status` and `cancel` read."""

import json
import os
import re
import shlex
import socket
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Self

from bench.jobs.slurm import Slurm
from bench.store.results import Failure, Store
from bench.support import interrupt, progress
from bench.support.files import DamagedFile, read_json, write_json
from bench.support.locks import is_locked, locked

if TYPE_CHECKING:
    from bench.plan.graph import Job

CANCELLED = Failure("cancelled", "Cancelled with `cancel`.", None)
_CANCEL_POLL_SECONDS = 0.5
_SCRIPTS = "*submission*.sh"  # submitit writes one before each sbatch
_STAMP = "# Sent to "


@dataclass
class Entry:
    """One job of a sweep."""

    kind: str
    runs: list[str]  # their names; none for a backbone or a first phase
    backbone: str | None  # or the name of the phase that it makes
    slurm_id: str | None = None
    after: str | None = None  # the job that it waits for, as SWEEP/INDEX

    @property
    def backbone_job(self) -> tuple[str, int] | None:
        """The sweep's name and the index that `after` holds."""
        if self.after is None:
            return None
        name, _, index = self.after.partition("/")
        return name, int(index)


@dataclass(eq=False)
class Sweep:
    folder: Path
    entries: list[Entry]
    owner: str  # the command's process, in words
    slurm: Slurm | None  # so that another shell asks the same cluster; None for a local command
    owner_alive: bool = True
    moved_from: str | None = None  # where its jobs write, if --out was moved or copied since
    damage: str = ""  # why its entries are unknown

    @classmethod
    def new(cls, store: Store, jobs: Sequence["Job"], slurm: Slurm | None = None) -> Self:
        name = f"{datetime.now(UTC):%Y%m%d-%H%M%S-%f}-{uuid.uuid4().hex[:4]}"
        makers = {job.makes: f"{name}/{index}" for index, job in enumerate(jobs) if job.makes}
        entries = [Entry(job.kind, [], job.makes or job.backbone) for job in jobs]
        for job, entry in zip(jobs, entries, strict=True):
            entry.runs = [] if job.makes else [run.name for run in job.runs]
            entry.after = makers.get(job.needs or "")
        owner = f"process {os.getpid()} on {socket.gethostname()}"
        return cls(_root(store) / name, entries, owner, slurm)

    @classmethod
    def load(cls, folder: Path) -> Self:
        # In this order: an owner that is found dead has already written all that it will.
        alive = is_locked(folder / "owner")
        try:
            content = read_json(folder / "sweep.json")
            entries = [Entry(**entry) for entry in content["entries"]]
            slurm = None
            if content["on_slurm"] and "slurm" in content:
                slurm = Slurm(**content["slurm"])
            elif content["on_slurm"]:  # an earlier release's
                slurm = _from_scripts(folder, Slurm(content["slurm_conf"]))[0]
            moved = _moved_from(Path(content["folder"]), folder)
            return cls(folder, entries, content["owner"], slurm, alive, moved)
        except (FileNotFoundError, DamagedFile, KeyError, TypeError, IndexError) as error:
            if not (sent := any(folder.glob(_SCRIPTS))) and isinstance(error, FileNotFoundError):
                raise
            slurm, moved = _from_scripts(folder, Slurm.current()) if sent else (None, None)
            damage = f"{folder / 'sweep.json'} is damaged or missing"
            return cls(folder, [], "an unknown process", slurm, alive, moved, damage)

    def save(self) -> None:
        slurm = self.slurm
        content = {"owner": self.owner, "on_slurm": bool(slurm), "slurm": slurm and vars(slurm)}
        content |= {"slurm_conf": slurm and slurm.conf, "folder": str(self.folder.absolute())}
        write_json(self.folder / "sweep.json", content | {"entries": list(map(vars, self.entries))})

    @property
    def stamp(self) -> str:
        """A comment for its batch scripts, by which its jobs are found without sweep.json."""
        return _STAMP + json.dumps(vars(self.slurm or Slurm()))

    @contextmanager
    def owned(self) -> Iterator[None]:
        """Shows others that the command lives, and lets `cancel` stop it from any host."""
        over = threading.Event()

        def watch() -> None:
            while not over.wait(_CANCEL_POLL_SECONDS):
                if self.is_cancelled():
                    interrupt.request()
                    return

        with locked(self.folder / "owner", "this sweep"):
            self.save()
            watcher = threading.Thread(target=watch, daemon=True)
            watcher.start()
            try:
                yield
            finally:
                over.set()
                watcher.join()

    @property
    def job_name(self) -> str:
        """Slurm reuses job ids, so a job is ours only if it also has this name."""
        return f"bench-{self.folder.name}"

    def slurm_log(self, index: int) -> Path:
        return self.folder / f"{self.entries[index].slurm_id}_0_log.out"

    def cancel(self) -> None:
        (self.folder / "cancelled").touch()

    def is_cancelled(self) -> bool:
        return (self.folder / "cancelled").exists()

    def mark_as_instalment(self) -> None:
        """More of its plan will follow, and must wait for it to keep the profile's parallelism."""
        (self.folder / "instalment").touch()

    def is_instalment(self) -> bool:
        return (self.folder / "instalment").exists()

    def start(self, index: int) -> None:
        (self.folder / f"{index}.started").touch()

    def has_started(self, index: int) -> bool:
        return (self.folder / f"{index}.started").exists()

    def end(self, index: int, failure: Failure | None) -> None:
        write_json(self.folder / f"{index}.ended.json", {"failure": failure and vars(failure)})

    def ending(self, index: int) -> Failure | bool:
        """The job's failure, or else whether it has ended."""
        try:
            failure = read_json(self.folder / f"{index}.ended.json")["failure"]
            return True if failure is None else Failure(**failure).under(self.folder.parents[1])
        except (FileNotFoundError, DamagedFile, KeyError, TypeError):
            return False


def _from_scripts(folder: Path, likely: Slurm) -> tuple[Slurm, str | None]:
    """The cluster and the `moved_from` that a sweep's batch scripts tell of."""
    for script in folder.glob(_SCRIPTS):
        with suppress(OSError, ValueError, TypeError, LookupError):
            text = script.read_text(errors="replace")
            found = re.findall(r"^#SBATCH --(clusters?|output)=(.+)", text, re.M)
            options = {name: shlex.split(value)[0] for name, value in found}
            slurm = replace(likely, cluster=options.get("clusters", options.get("cluster")))
            if stamp := re.search(f"^{_STAMP}(.+)", text, re.M):
                slurm = Slurm(**json.loads(stamp[1]))
            return slurm, _moved_from(Path(options["output"]).parent, folder)
    return likely, None


def _moved_from(origin: Path, folder: Path) -> str | None:
    return None if origin.exists() and origin.samefile(folder) else str(origin.parents[1])


def sweep_folders(store: Store) -> list[Path]:
    """Oldest first."""
    folders = _root(store).glob("*/")
    return sorted(f for f in folders if (f / "sweep.json").exists() or any(f.glob(_SCRIPTS)))


def load_sweeps(folders: Sequence[Path]) -> list[Sweep]:
    sweeps = []
    for folder in folders:
        try:
            sweeps.append(Sweep.load(folder))
        except FileNotFoundError:
            continue  # its command has just ended
        if sweeps[-1].damage:
            progress.warn(
                f"{sweeps[-1].damage}, so its jobs cannot be matched to runs. `cancel` still "
                "stops them. Delete its folder once they have ended."
            )
    return sweeps


def submitting(store: Store) -> AbstractContextManager[None]:
    """One command at a time looks at the queue and adds to it."""
    return locked(_root(store) / "submitting", "a submission to Slurm")


def _root(store: Store) -> Path:
    return store.own("sweeps")
