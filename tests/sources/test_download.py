"""`data download`, against a server on loopback only."""

import gzip
import hashlib
import io
import shutil
import tarfile
from dataclasses import replace

import numpy as np
import pytest

from bench import registry
from bench.sources.downloads.fetch import fetch
from tests.datasets import copies
from tests.datasets.copies import BIRDS, dataset

ARCHIVE = f"{BIRDS}.tar.gz"
pytestmark = pytest.mark.usefixtures("loopback_only")


def packed(folder, form="gztar", top="."):
    name = shutil.make_archive(folder.with_name("archive"), form, folder, top)
    return folder.with_name(name.rpartition("/")[2]).read_bytes()


@pytest.fixture
def birds(server, tmp_path):
    """The command that downloads Waterbirds from the server."""
    copies.waterbirds(tmp_path / "source", BIRDS)
    server.files[ARCHIVE] = packed(tmp_path / "source")
    return (
        "data",
        "download",
        "waterbirds",
        "--data-root",
        tmp_path / "root",
        "--mirror",
        server.url,
    )


def published(name, source):
    """A small copy in `source`, and its files as the dataset's authors publish them."""
    if name == "waterbirds":
        copies.waterbirds(source, BIRDS)
        return {ARCHIVE: packed(source)}
    if name == "civilcomments":
        copies.civilcomments(source, "")
        return {"civilcomments.tar.gz": packed(source)}
    if name == "metashift":
        copies.metashift(source, listed=False)
        return {"metashift.tar.gz": packed(source / "metashift")}
    archives = {}
    if name == "celeba":
        copies.celeba(source, "", "txt")
        archives["img_align_celeba.zip"] = packed(source, "zip", "img_align_celeba")
    elif name == "multinli":
        copies.multinli(source, "", "multinli_1.0", "text")
        archives["multinli_1.0.zip"] = packed(source, "zip", "multinli_1.0")
    else:
        source.mkdir()
        for part in ("train", "t10k"):
            for kind, header, body in (
                ("images-idx3", [0x803, 20_000, 28, 28], bytes(20_000 * 28 * 28)),
                ("labels-idx1", [0x801, 20_000], bytes([0, 5] * 10_000)),
            ):
                content = gzip.compress(np.array(header, ">u4").tobytes() + body, 1)
                (source / f"{part}-{kind}-ubyte.gz").write_bytes(content)
    return archives | {path.name: path.read_bytes() for path in source.iterdir() if path.is_file()}


@pytest.mark.parametrize(
    "name", ["waterbirds", "celeba", "multinli", "civilcomments", "metashift", "cmnist-s"]
)
def test_each_dataset_downloads_once_and_loads(name, server, bench, tmp_path, monkeypatch):
    server.files = published(name, tmp_path / "source")
    root, adapter = tmp_path / "root", registry.find_dataset(name)
    command = ("data", "download", name, "--data-root", root, "--mirror", server.url)
    if any(file.checksum for file in adapter.download.files):
        assert "the checksum is" in bench.refuses(*command)
        assert not (root / adapter.download.folder).exists()
        files = [
            replace(file, checksum=f"md5:{hashlib.md5(server.files[file.name]).hexdigest()}")
            for file in adapter.download.files
        ]
        monkeypatch.setattr(adapter, "download", replace(adapter.download, files=files))
    assert str(root / adapter.download.folder) in bench(*command).stdout
    source = dataset(name, tmp_path / "source").load()
    assert dataset(name, root).load().fingerprint == source.fingerprint
    assert not [path for path in (root / ".downloads").iterdir() if path.suffix != ".lock"]
    server.requests.clear()
    assert "already holds" in bench(*command).stdout
    assert not server.requests


@pytest.mark.parametrize(
    "checksum",
    [
        "md5:b1946ac92492d2347c6235b4d2611184",
        "sha256:5891b5b522d5df086d0ff0b110fbd9d21bb4fc7163af34d08286a2e846f6be03",
        "git-sha1:ce013625030ba8dba906f756967f9e9ca394464a",  # from `git hash-object`
    ],
)
def test_checksums_and_a_part_that_is_already_whole(checksum, server, tmp_path):
    server.files["file"] = b"hello\n"
    for _ in range(2):
        fetch(f"{server.url}/file", tmp_path / "part", checksum, "file")
    assert (tmp_path / "part").read_bytes() == b"hello\n"
    assert server.requests == [("file", 0), ("file", 6)]


@pytest.mark.parametrize("ranges", [True, False])
def test_a_broken_download_resumes(ranges, birds, server, bench, tmp_path):
    server.cuts = [500, 300, 0]
    assert "closed after 800 of" in bench.refuses(*birds)
    assert not (tmp_path / "root/waterbirds").exists()
    server.ranges = ranges
    bench(*birds)
    assert [start for _, start in server.requests] == [0, 500, 800, 800]
    bench("data", "check", "waterbirds", "--data-root", tmp_path / "root")


def tar_with(*members):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w:gz") as archive:
        for name, link in members:
            member = tarfile.TarInfo(name)
            if link:
                member.type, member.linkname = tarfile.SYMTYPE, link
            archive.addfile(member, io.BytesIO())
    return content.getvalue()


@pytest.mark.parametrize(
    ("spoil", "expected"),
    [
        (lambda good: None, "HTTP 404"),
        (lambda good: b"\n<!DOCTYPE html><p>Quota exceeded", "sent a web page"),
        (lambda good: b"", "empty file"),
        (lambda good: good[:-200], "damaged"),
        (lambda good: good[:-8] + bytes(8), "CRC"),
        (lambda good: tar_with(), "not a whole copy"),
        (lambda good: tar_with(("../../../../escaped", None)), "unsafe"),
        (lambda good: tar_with(("up", "../../../.."), ("up/escaped", None)), "unsafe"),
    ],
)
def test_a_bad_source_leaves_nothing_and_says_what_to_put_where(
    spoil, expected, birds, server, bench, tmp_path
):
    good = server.files.pop(ARCHIVE)
    if (bad := spoil(good)) is not None:
        server.files[ARCHIVE] = bad
    message = bench.refuses(*birds)
    assert expected in message
    assert f"put these in {tmp_path / 'root/waterbirds'}" in message
    assert f"{ARCHIVE} (unpack it), from https://nlp.stanford.edu" in message
    assert [path.name for path in (tmp_path / "root").iterdir()] == [".downloads"]
    server.files[ARCHIVE] = good
    bench(*birds)


def test_the_next_source_is_tried(birds, server, bench, tmp_path, monkeypatch):
    adapter = registry.find_dataset("waterbirds")
    server.files["damaged"] = tar_with(("stray", None), ("../escaped", None))
    urls = [f"{server.url}/{name}" for name in ("dead", "damaged", ARCHIVE)]
    files = [replace(adapter.download.files[0], urls=urls)]
    monkeypatch.setattr(adapter, "download", replace(adapter.download, files=files))
    bench(*birds[:-2])
    assert [path.name for path in (tmp_path / "root/waterbirds").iterdir()] == [BIRDS]


def test_a_mirror_may_be_a_folder(birds, server, bench, tmp_path):
    (folder := tmp_path / "fetched by hand").mkdir()
    assert "No such file" in bench.refuses(*birds[:-1], folder)
    (folder / ARCHIVE).write_bytes(server.files[ARCHIVE])
    assert "Downloaded" in bench(*birds[:-1], folder).stdout
    assert (folder / ARCHIVE).exists()
    assert "--mirror must be" in bench.refuses(*birds[:-1], tmp_path / "nowhere")


def test_a_users_folder_is_never_overwritten(birds, server, bench, tmp_path):
    (own := tmp_path / "root/waterbirds/notes.txt").parent.mkdir(parents=True)
    own.write_text("mine")
    assert "never overwritten" in bench.refuses(*birds)
    assert (own.read_text(), server.requests) == ("mine", [])
    assert "nothing to download" in bench.refuses("data", "download", "cmnist-mini")
