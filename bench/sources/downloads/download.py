"""`data download`: builds a dataset's folder out of sight, checks it, then gives it its name."""

import shutil
from pathlib import Path
from urllib.parse import urlsplit

from bench.dataset import Dataset
from bench.errors import BenchError
from bench.sources.downloads.archives import unpack
from bench.sources.downloads.fetch import SourceFailed, fetch
from bench.support import progress
from bench.support.arrays import digest
from bench.support.files import DamagedFile
from bench.support.locks import locked
from bench.support.remote import Download, RemoteFile


def download(dataset: Dataset, mirror: str | None) -> Path | None:
    """The new folder, or None if --data-root already holds a whole copy."""
    plan = dataset.download
    if plan is None:
        raise BenchError(
            f"There is nothing to download for {dataset.label}. `data download` fetches "
            "waterbirds, celeba, multinli, civilcomments, metashift, cmnist-s and a suite's tasks."
        )
    base = None if mirror is None else _mirror_url(mirror)
    if _problem(dataset) is None:  # before the lock, which a read-only copy would refuse
        return None
    final, downloads = dataset.root / plan.folder, dataset.root / ".downloads"
    work = downloads / plan.folder.replace("/", "-")
    with locked(downloads / f"{work.name}.lock", plan.folder):
        if final.exists() and any(final.iterdir()):
            if (problem := _problem(dataset)) is None:
                return None
            raise BenchError(
                f"{final} exists and is never overwritten. Complete it, or move it away and "
                f"repeat the command. What is wrong with it: {problem}"
            )
        if plan.credit:
            progress.note(f"{dataset.label}: {plan.credit}")
        staged = work / "staged"
        try:
            _build(dataset, plan, base, work, staged)
            final.parent.mkdir(parents=True, exist_ok=True)
            (staged / plan.folder).rename(final)
        finally:
            shutil.rmtree(staged, ignore_errors=True)
        shutil.rmtree(work)
    return final


def _build(dataset: Dataset, plan: Download, base: str | None, work: Path, staged: Path) -> None:
    shutil.rmtree(staged, ignore_errors=True)
    (staged / plan.folder).mkdir(parents=True)
    for file in plan.files:
        failures = []
        for url in file.urls if base is None else [f"{base}/{file.name}"]:
            try:
                _add(file, url, work, staged / plan.folder)
                break
            except (SourceFailed, DamagedFile) as error:
                failures.append(f"\n  {url}: {error}")
        else:
            by_hand = _by_hand(plan, dataset.root)
            raise BenchError(f"Could not download {file.name}:{''.join(failures)}\n{by_hand}")
    if problem := _problem(type(dataset)(dataset.source, staged)):
        shutil.rmtree(work)  # or the next try would resume from the same wrong files
        raise BenchError(
            f"The download is not a whole copy of {dataset.label}: {problem}\n"
            f"{_by_hand(plan, dataset.root)}"
        )


def _add(file: RemoteFile, url: str, work: Path, folder: Path) -> None:
    # Without a checksum, two sources need not send the same bytes, so each resumes its own.
    whole = work / f"{digest(file.checksum or url)}-{file.name}"
    if not whole.exists():
        progress.note(f"Downloading {url}")
        part = whole.with_name(f"{whole.name}.part")
        fetch(url, part, file.checksum, file.name)
        part.rename(whole)
    if not file.is_archive:
        shutil.copyfile(whole, folder / file.name)
        return
    progress.note(f"Unpacking {file.name}")
    before = set(folder.iterdir())
    try:
        unpack(whole, folder)
    except DamagedFile:
        whole.unlink()
        for path in set(folder.iterdir()) - before:
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()
        raise


def _problem(dataset: Dataset) -> str | None:
    try:
        for split in dataset.load().splits.values():
            split.inputs.digest()  # finds missing files
    except BenchError as error:
        return str(error)
    return None


def _mirror_url(mirror: str) -> str:
    if urlsplit(mirror).scheme in ("http", "https"):
        return mirror.rstrip("/")
    folder = Path(mirror).expanduser()
    if not mirror or not folder.is_dir():
        raise BenchError(f"--mirror must be an http(s) address or a folder, not '{mirror}'.")
    return folder.resolve().as_uri()


def _by_hand(plan: Download, root: Path) -> str:
    steps = "".join(
        f"\n  {file.name} ({'unpack it' if file.is_archive else 'as it is'}), from {file.urls[0]}"
        for file in plan.files
    )
    return (
        "Repeat the command to resume, name another source with --mirror, or put these in "
        f"{root / plan.folder} yourself:{steps}"
    )
