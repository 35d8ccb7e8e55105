import errno
import fcntl
import os
import signal
import subprocess
import sys

import pytest

from bench.support import interrupt, locks
from bench.support.locks import is_locked, locked

HOLDER = """
import errno, fcntl, sys
from pathlib import Path
from bench.support import locks

def refuse(*_):
    raise OSError(errno.ENOLCK, "No locks available")

if sys.argv[2] == "False":
    fcntl.flock = refuse
locks.LEASE_SECONDS = 5
with locks.locked(Path(sys.argv[1]), "it"):
    print("held", flush=True)
    sys.stdin.read()
"""

STUBBORN = """
import signal, sys
from bench.support import interrupt

with interrupt.on_signals(signal.SIGINT):
    print("ready", flush=True)
    sys.stdin.read()
"""


def python(*arguments):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen([sys.executable, "-c", *map(str, arguments)], text=True, **pipes)


@pytest.mark.parametrize("has_flock", [True, False])
def test_a_lock_excludes_others_and_ends_with_its_holder(tmp_path, monkeypatch, has_flock):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    if not has_flock:
        monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 5)
    path = tmp_path / "lock"
    with python(HOLDER, path, has_flock) as holder:
        assert holder.stdout.readline() == "held\n"
        assert is_locked(path)
        interrupt.request()
        with pytest.raises(interrupt.Interrupted), locked(path, "it"):
            pytest.fail("the lock was taken twice")
        holder.kill()
    with locked(path, "it"):
        assert is_locked(path)
    assert not is_locked(path)


def test_the_second_ctrl_c_stops_at_once():
    with python(STUBBORN) as process:
        process.stdout.readline()
        os.kill(process.pid, signal.SIGINT)
        assert any("again" in line for line in process.stderr)
        assert process.poll() is None
        os.kill(process.pid, signal.SIGINT)
        assert process.wait() == -signal.SIGINT


@pytest.mark.parametrize(
    ("mount", "leased"),
    [
        ("gpfs rw", True),
        ("lustre rw,localflock", True),
        ("lustre rw,flock", False),
        ("dvs rw", True),
    ],
)
def test_a_lease_is_taken_where_other_nodes_would_not_see_flock(
    tmp_path, monkeypatch, mount, leased
):
    def as_dvs(*_):
        raise OSError(524, "Unknown error 524")

    (table := tmp_path / "mounts").write_text(f"/dev/a / ext4 rw 0 0\nfs {tmp_path} {mount} 0 0\n")
    monkeypatch.setattr(locks, "_MOUNTS", table)
    if mount.startswith("dvs"):
        monkeypatch.setattr(fcntl, "flock", as_dvs)
    with locked(path := tmp_path / "out/lock", "it"):
        assert is_locked(path) and path.with_name("lock.lease").exists() == leased
    assert not is_locked(path)
