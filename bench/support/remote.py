"""Where a dataset's files are published."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RemoteFile:
    name: str  # on a mirror and on disk
    urls: tuple[str, ...]  # tried in order
    checksum: str | None = None  # "md5:HEX", "sha256:HEX" or "git-sha1:HEX"

    @property
    def is_archive(self) -> bool:
        return self.name.endswith((".tar.gz", ".zip"))


@dataclass(frozen=True)
class Download:
    folder: str  # under --data-root; archives are unpacked into it
    files: tuple[RemoteFile, ...]
    credit: str = ""  # its makers and its licence, shown before the download


def github_file(repository: str, commit: str, path: str, sha256: str) -> RemoteFile:
    url = f"https://raw.githubusercontent.com/{repository}/{commit}/{path}"
    return RemoteFile(path.rpartition("/")[2], (url,), f"sha256:{sha256}")


def github_archive(repository: str, commit: str) -> RemoteFile:
    """It has no checksum, since GitHub may compress the same files anew."""
    url = f"https://github.com/{repository}/archive/{commit}.tar.gz"
    return RemoteFile(f"{repository.partition('/')[2]}-{commit}.tar.gz", (url,))


def codalab(bundle: str) -> str:
    return f"https://worksheets.codalab.org/rest/bundles/{bundle}/contents/blob/"


def google_drive(file_id: str) -> str:
    return f"https://drive.usercontent.google.com/download?id={file_id}&export=download&confirm=t"
