"""Sweeps on a real one-node Slurm."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from bench.execution.cluster import dispatch
from bench.jobs.cancel import cancel_all
from bench.store.results import Store
from tests.helpers.media import sentence_table
from tests.helpers.own_code import tilt_file
from tests.helpers.waiting import wait_until
from tests.synthetic import feature_file
from tests.tiny_models import tiny_bert

pytestmark = pytest.mark.slow

SCRIPT = Path(__file__).resolve().parents[3] / "slurm" / "test-cluster"


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def queue(*options):
    return slurm("squeue", "--noheader", "--array", "--format=%i", *options).split()


@pytest.fixture(scope="module")
def cluster_conf(tmp_path_factory):
    path = f"{os.environ['PATH']}:/usr/sbin"
    missing = [
        name for name in ("slurmctld", "slurmd", "munged") if not shutil.which(name, path=path)
    ]
    if missing or os.geteuid() != 0:
        reason = "needs root, and Debian's slurmctld, slurmd, slurm-client and munge"
        (pytest.fail if os.environ.get("BENCH_REQUIRE_TOOLS") else pytest.skip)(reason)
    folder = tmp_path_factory.mktemp("slurm") / "one node"
    conf = folder / "slurm.conf"
    subprocess.run([SCRIPT, "start", folder], check=True, stdout=subprocess.DEVNULL)
    daemons = [int(file.read_text()) for file in folder.glob("*.pid")]
    try:
        # Slurm now refuses an array of three, which spares the tests a dozen jobs.
        conf.write_text(
            conf.read_text().replace("Parameters=batch", "Parameters=max_array_tasks=2,batch")
        )
        subprocess.run(
            ["scontrol", "reconfigure"], env=os.environ | {"SLURM_CONF": str(conf)}, check=True
        )
        yield conf
    finally:
        subprocess.run([SCRIPT, "stop", folder], check=True)
    assert len(daemons) == 3
    for pid in daemons:
        assert not Path(f"/proc/{pid}").exists() or not Path(f"/proc/{pid}/cmdline").read_text()


@pytest.fixture(autouse=True)
def cluster(cluster_conf, monkeypatch, bench, tmp_path):
    monkeypatch.setenv("SLURM_CONF", str(cluster_conf))
    bench.out = tmp_path / "it's $HOME; #1 out"
    yield
    if left := queue():
        slurm("scancel", *left)


@pytest.fixture
def profile(tmp_path):
    def write(text):
        path = tmp_path / "my profile.toml"
        path.write_text(text)
        return path

    return write


def log_of(bench, job):
    return next(bench.out.glob(f"_sweeps/*/{job}_0_log.out")).read_text()


def test_a_sweep_above_the_array_limit_gives_the_local_table(bench, pace, predictions, tmp_path):
    grid = ("run", "--methods", "gsr,dfr", "--seeds", "1-3", "--set", "gsr.steps=5", *pace.flags)
    with pytest.raises(subprocess.CalledProcessError):
        slurm("sbatch", "--test-only", "--array=0-2", "--wrap=true")
    pace.slow()
    assert bench(*grid, "--cluster", "test", "--no-wait").stdout == ""
    assert len(queue()) == 6
    # Each stage-2 job waits for one backbone, so Slurm cannot confuse their fates.
    waits = re.findall(r"afterok:([\d_]+)", slurm("squeue", "--array", "--format=%E"))
    assert len(set(waits) & set(queue())) == 3
    # The profile allows two at once, and the three backbones are in two arrays.
    pace.wait_for_training(2)
    assert len(queue("--states=RUNNING")) == 2
    assert "waits for its backbone, which is pending" in bench("status").stdout
    assert "0 to run, 6 queued" in bench(*grid, "--cluster", "test", "--dry-run").stdout

    pace.fast()
    repeated = bench(*grid, "--cluster", "test")
    assert "Submitted" not in repeated.stderr
    assert repeated.stdout == bench(*grid, "--out", tmp_path / "local").stdout
    assert predictions() == predictions(tmp_path / "local")
    assert len(predictions()) == 6


def test_preempted_and_requeued_jobs_resume_in_mid_training(bench, pace, predictions, tmp_path):
    grid = ("run", "--methods", "erm", "--seeds", "1-2", "--set", "stage1.workers=1", *pace.flags)
    pace.slow()
    bench(*grid, "--cluster", "test", "--no-wait")
    pace.wait_for_training(2)
    jobs = queue()
    slurm("scontrol", "requeue", jobs[0])
    slurm("sbatch", "--partition=high", "--exclusive", "--output=/dev/null", "--wrap=true")
    wait_until(lambda: "Stopped by Slurm" in log_of(bench, jobs[0]))
    wait_until(lambda: "this job is preempted" in log_of(bench, jobs[1]))

    pace.fast()
    assert "Submitted" not in bench(*grid, "--cluster", "test").stderr
    for job in jobs:
        assert re.search(r"from the checkpoint after 0 epochs and [1-9]", log_of(bench, job))
    bench(*grid, "--out", tmp_path / "local")
    assert predictions() == predictions(tmp_path / "local")
    for ours, local in zip(bench.results(), bench.results(tmp_path / "local"), strict=True):
        assert read_weights(ours) == read_weights(local)


def read_weights(result):
    return (result["folder"] / "model.safetensors").read_bytes()


def test_a_failed_backbone_leaves_nothing_pending(bench, pace, states):
    grid = ("--methods", "gsr,dfr", "--seeds", "1-2", "--set", "stage1.lr=1e30", *pace.flags)
    message = bench.refuses("run", *grid, "--cluster", "test")
    assert message.count("diverged") == 1
    wait_until(lambda: not queue())
    assert states() == ["failed"] * 4
    assert all("diverged" in Path(log).read_text() for log in states("log"))
    assert len(list(bench.out.glob("_sweeps/*/*_log.out"))) == 2  # no stage-2 job started


def test_cancelled_jobs_show_as_cancelled_and_can_be_resubmitted(bench, pace, states, profile):
    one_at_a_time = profile('parallelism = 1\nmemory = "2G"')
    grid = ("run", "--seeds", "1-2", *pace.flags, "--cluster", one_at_a_time, "--no-wait")
    pace.slow()
    bench(*grid, "--methods", "dfr")
    # A second method waits for the same backbones.
    assert "2 run(s) as 2 Slurm job(s)" in bench(*grid, "--methods", "dfr,gsr").stderr
    pace.wait_for_training()
    (running,) = queue("--states=RUNNING")
    slurm("scancel", running.replace("_0", "_1"))
    slurm("scancel", running)
    wait_until(lambda: not queue())
    assert states() == ["cancelled"] * 4
    assert list(bench.out.glob("_cache/network-*.partial/resume.safetensors"))

    assert "4 run(s) as 4 Slurm job(s)" in bench(*grid, "--methods", "dfr,gsr").stderr
    assert states() == ["pending"] * 4
    assert bench("cancel").stdout == "Cancelled 4 run(s).\n"
    assert states() == ["cancelled"] * 4
    wait_until(lambda: not queue())
    store = Store(bench.out)
    for request in store.requests():
        assert store.failure(request.trials[0], 1).state == "cancelled"


def test_a_job_out_of_timeouts_fails_with_its_checkpoint_kept(
    bench, pace, states, profile, monkeypatch
):
    # Under a limit of ten minutes, submitit takes every such signal for the time limit's.
    setup = 'setup = ["export SUBMITIT_PREEMPT_SIGNAL=USR1"]'
    short = profile(f'time = 10\nmax_timeouts = 0\nmemory = "2G"\n{setup}')
    monkeypatch.setattr("submitit.JobEnvironment.USR_SIG", "USR1")  # as that variable would here
    pace.slow()
    submitted = bench("run", "--methods", "erm", *pace.flags, "--cluster", short, "--no-wait")
    assert "10 minutes or less" in submitted.stderr
    assert "--signal=USR2@120" in next(bench.out.glob("_sweeps/*/*_submission.sh")).read_text()
    pace.wait_for_training()
    assert states() == ["running"]
    slurm("scancel", "--signal=USR2", *queue())
    wait_until(lambda: not queue())
    assert states() == ["failed"]
    assert "max_timeouts" in states("reason")[0]
    assert list(bench.out.rglob("resume/main.safetensors"))


def test_the_node_checks_the_device_and_stage_2_needs_no_gpu(bench, features, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    grid = ("--methods", "erm,dfr", "--datasets", features, "--device", "cuda")
    message = bench.refuses("run", *grid, "--cluster", "test")
    assert "Submitted 2" in message and "no CUDA device" in message
    assert [(result["method"], result["device"]) for result in bench.results()] == [("dfr", "cpu")]


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a node whose GPUs torch cannot use")
def test_a_gpu_job_never_trains_a_large_model_on_the_cpu(bench, profile, tmp_path):
    rows = [f"{n % 2},{n // 2 % 2},{n // 8},text {n}" for n in range(24)]
    (tmp_path / "t.csv").write_text("\n".join(["y,a,split,text", *rows]))
    settings = ("data.text=text", f"stage1.model={tiny_bert(tmp_path / 'bert')}")
    grid = ("--methods", "erm", "--datasets", tmp_path / "t.csv", "--set", *settings)
    assert "given a GPU, but torch" in bench.refuses("run", *grid, "--cluster", profile("gpus = 1"))


def test_profile_values_stay_text_and_a_crash_is_a_failure(bench, features, profile, tmp_path):
    comment = f"$(touch {tmp_path}/a); `touch {tmp_path}/b` 'it' \"is\" #text"
    own = profile(
        f"setup = ['echo set-up $((1 + 1))', 'exit 3']\noptions.comment = '''{comment}'''"
    )
    grid = ("--methods", "dfr", "--datasets", features)
    assert "crashed or could not start" in bench.refuses("run", *grid, "--cluster", own)
    (log,) = bench.out.glob("_sweeps/*/*_log.out")
    assert log.read_text() == "set-up 2\n"
    job = log.name.split("_")[0]
    assert slurm("squeue", "-h", "--states=all", "-j", job, "--format=%k").strip() == comment
    assert not (tmp_path / "a").exists() and not (tmp_path / "b").exists()
    moved = bench.out.rename(tmp_path / "moved")
    assert str(moved / log.relative_to(bench.out)) in bench("status", "--out", moved).stdout


def test_refusals_and_pending_reasons_are_shown(bench, features, states, profile):
    grid = ("run", "--methods", "dfr", "--datasets", features, "--no-wait", "--cluster")
    assert "invalid partition" in bench.refuses(*grid, profile('partition = "nowhere"')).lower()
    assert states() == ["failed"]
    bench(*grid, profile("cpus = 99"))
    wait_until(lambda: "PartitionConfig" in states("reason")[0])


def test_nothing_is_submitted_unless_asked(bench, features):
    before = queue("--states=all")
    bench("run", "--methods", "dfr", "--datasets", features)
    bench("run", "--methods", "erm", "--datasets", features, "--cluster", "test", "--dry-run")
    assert set(queue("--states=all")) <= set(before)


LATER = 'options.begin = "now+3600"'


@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_jobs_accepted_as_the_command_stops_can_be_cancelled(
    bench, features, states, profile, start, tmp_path, monkeypatch, name
):
    sbatch = tmp_path / "bin" / "sbatch"
    sbatch.parent.mkdir()
    sbatch.write_text(
        f"#!{sys.executable}\nimport os, signal, subprocess, sys\n"
        f"subprocess.run([{shutil.which('sbatch')!r}, *sys.argv[1:]])\n"
        f"os.killpg(0, signal.{name})\n"
    )
    sbatch.chmod(0o755)
    monkeypatch.setenv("PATH", f"{sbatch.parent}:{os.environ['PATH']}")
    grid = ("--methods", "gsr", "--datasets", features, "--seeds", "1-2")
    start("run", *grid, "--cluster", profile(LATER), "--no-wait").communicate()
    assert len(queue()) == 2
    assert states() == ["pending"] * 2
    assert "Cancelled 2 run(s)" in bench("cancel").stdout
    wait_until(lambda: not queue())


# Real --clusters needs an accounting database. Here the test cluster answers to "far", and any
# other call finds an empty cluster.
ROUTER = """#!/bin/bash
name=$(basename "$0")
echo "$name server=$SLURM_CONF_SERVER default=$SLURM_CLUSTERS" >>"$0.calls"
unset SLURM_CONF_SERVER
PATH=${PATH#*:}
if [[ $name == sbatch ]]; then
    grep -qx '#SBATCH --clusters=far' "$1" && grep -v '^#SBATCH --clusters' "$1" | sbatch
elif [[ $1 == --clusters=far ]]; then
    echo "CLUSTER: far"
    "$name" "${@:2}"
fi
"""


@pytest.mark.parametrize("record", ["whole", "of release 0.1.0", "damaged", "deleted"])
def test_jobs_on_another_cluster_are_seen_and_cancelled(
    bench, features, states, profile, tmp_path, record
):
    routers = tmp_path / "bin"
    routers.mkdir()
    for name in ("sbatch", "squeue", "scancel", "scontrol", "sacct"):
        (routers / name).write_text(ROUTER)
        (routers / name).chmod(0o755)
    far = profile(f'{LATER}\noptions.clusters = "far"')
    run = ("run", "--methods", "gsr", "--datasets", features, "--cluster", far, "--no-wait")
    with pytest.MonkeyPatch.context() as shell:
        shell.setenv("PATH", f"{routers}:{os.environ['PATH']}")
        shell.setenv("SLURM_CLUSTERS", "near")
        shell.setenv("SLURM_CONF_SERVER", "localhost")
        bench(*run)
        assert "Submitted" not in bench(*run).stderr
        assert "of cluster far" in states("reason")[0]

        (path,) = bench.out.glob("_sweeps/*/sweep.json")
        content = json.loads(path.read_text())
        if record == "of release 0.1.0":
            del content["slurm"]
        path.write_text("{" if record == "damaged" else json.dumps(content))
        if record == "deleted":
            path.unlink()
        shell.delenv("SLURM_CONF")
        shell.delenv("SLURM_CONF_SERVER")
        assert states() == ["pending"]
        assert bench("cancel").stdout == "Cancelled 1 run(s).\n"
        assert states() == ["cancelled"]
    assert not queue()
    calls = {line for file in routers.glob("*.calls") for line in file.read_text().splitlines()}
    used = ("sbatch", "squeue", "scancel", "scontrol")
    assert calls == {f"{name} server=localhost default=" for name in used}


def test_a_job_does_its_work_although_the_record_is_damaged(bench, features, states, profile):
    held = profile('options.hold = true\nmemory = "2G"')
    run = ("run", "--methods", "dfr", "--datasets", features, "--cluster", held, "--no-wait")
    bench(*run)
    next(bench.out.glob("_sweeps/*/sweep.json")).write_text("")
    assert "may be queued already" in bench.attempt(*run).stderr
    assert len(queue()) == 1
    slurm("scontrol", "release", *queue())
    wait_until(lambda: not queue())
    assert states() == ["done"]


@pytest.mark.parametrize(
    ("stop", "code", "state"),
    [
        (lambda _: signal.raise_signal(signal.SIGINT), 130, "pending"),
        (lambda _: signal.raise_signal(signal.SIGTERM), 130, "pending"),
        (lambda out: cancel_all(Store(out)), 1, "cancelled"),
        (lambda _: slurm("scancel", *queue()), 1, "cancelled"),
    ],
    ids=["SIGINT", "SIGTERM", "cancel", "scancel"],
)
def test_a_waiting_commands_exit_code(
    bench, features, states, profile, monkeypatch, stop, code, state
):
    monkeypatch.setattr(dispatch, "warn_if_stuck", lambda _: stop(bench.out))  # after each look
    grid = ("--methods", "gsr", "--datasets", features)
    assert bench.attempt("run", *grid, "--cluster", profile(LATER)).code == code
    assert states() == [state]


def test_a_copy_of_out_does_not_own_the_jobs(bench, features, states, profile, tmp_path):
    bench(
        "run", "--methods", "gsr", "--datasets", features, "--cluster", profile(LATER), "--no-wait"
    )
    copy = shutil.copytree(bench.out, tmp_path / "copy")
    assert f"works for --out {bench.out}" in bench("status", "--out", copy).stdout
    bench("cancel", "--out", copy)
    assert states() == ["pending"]


def test_runs_of_a_backbone_cancelled_in_the_queue_stay_cancelled(bench, pace, states, profile):
    held = profile("[training]\noptions.hold = true")
    bench("run", "--methods", "dfr", "--seeds", "1-2", *pace.flags, "--cluster", held, "--no-wait")
    assert "may never start" in bench("status").stdout
    backbones = queue("--sort=i")[:2]
    dependent = queue("--sort=i")[-1]
    slurm("scancel", backbones[1])
    # Slurm may drop the dependent job or run it.
    wait_until(lambda: dependent not in queue())
    assert sorted(states()) == ["cancelled", "pending"]


def test_a_trial_waits_in_the_queue_for_its_own_first_phase(bench, pace, states, profile):
    def run(methods, *options):
        grid = ("--methods", methods, "--seeds", "1-2", *pace.flags)
        return bench("run", *grid, "--cluster", profile(LATER), *options)

    def waits():
        rows = slurm("squeue", "--noheader", "--array", "--format=%i %E").splitlines()
        return {row.split()[0]: re.findall(r"after\w+:[\d_*]+", row) for row in rows}

    assert "2 run(s) as 4 Slurm job(s)" in run("jtt", "--no-wait").stderr
    first = waits()
    phases = [f"afterok:{job}" for job in first if not first[job]]
    assert sorted(first.values()) == [[], [], *([phase] for phase in sorted(phases))]
    assert "waits for its first phase, which is pending" in bench("status").stdout
    more = run("jtt", "--set", "jtt.upweight=3", "--dry-run").stdout
    assert "0 to train, 2 queued" in more and "0 first-phase, 2 whole-network" in more

    # CnC's phases read the network that JTT's train.
    assert "2 run(s) as 4 Slurm job(s)" in run("cnc", "--no-wait").stderr
    second = {job: own for job, own in waits().items() if job not in first}
    chained = [f"afterok:{job}" for job, (parent,) in second.items() if parent in phases]
    assert sorted(parent for (parent,) in second.values()) == sorted(phases + chained)

    slurm("scancel", phases[0].removeprefix("afterok:"))
    assert sorted(states()) == ["cancelled"] * 2 + ["pending"] * 2
    assert bench("cancel").stdout == "Cancelled 2 run(s).\n"
    wait_until(lambda: not queue())


def test_every_job_on_a_frozen_backbone_waits_for_one_extraction(bench, tmp_path):
    table, model = sentence_table(tmp_path), tiny_bert(tmp_path / "bert")
    settings = ("--set", "data.text=text", f"stage1.model={model}", "stage1.frozen=true")
    run = ("run", "--methods", "dfr", "--seeds", "1-3", "--datasets", table, *settings)
    outcome = bench(*run, "--cluster", "test")
    assert "3 run(s) as 4 Slurm job(s)" in outcome.stderr
    assert outcome.stdout == bench(*run, "--out", tmp_path / "local").stdout


def test_a_queued_job_runs_a_users_file_as_it_was_when_submitted(bench, tmp_path):
    tilt, data = tilt_file(tmp_path / "work"), feature_file(tmp_path / "birds.npz")
    command = "run", "--methods", tilt, "--datasets", data
    bench(*command, "--out", tmp_path / "local")
    bench(*command, "--cluster", "test", "--no-wait")
    tilt.with_name("tilting.py").write_text("raise RuntimeError")
    wait_until(lambda: not queue())
    (there,), (here,) = bench.results(), bench.results(tmp_path / "local")
    assert there["code"] == here["code"] and there["test"] == here["test"]


@pytest.fixture
def queue_limit(tmp_path, monkeypatch):
    """An sbatch that refuses as a QOS does. A real limit needs Slurm's accounting database."""
    (folder := tmp_path / "bin").mkdir()
    (folder / "sbatch").write_text(
        f"""#!/bin/bash
last=$(sed -n 's/^#SBATCH --array=0-\\([0-9]*\\).*/\\1/p' -- "${{@: -1}}" 2>/dev/null)
if (( $(squeue --noheader --array | wc -l) + ${{last:-0}} + 1 > $(cat {folder}/limit) )); then
    echo "sbatch: error: QOSMaxSubmitJobPerUserLimit" >&2; exit 1
fi
exec {shutil.which("sbatch")} "$@"
"""
    )
    (folder / "sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    return lambda limit: (folder / "limit").write_text(str(limit))


def test_a_limit_on_queued_jobs_fails_no_run(bench, features, queue_limit, states, monkeypatch):
    monkeypatch.setattr(dispatch, "_FULL_QUEUE_SECONDS", 1)
    grid = "run", "--methods", "erm,dfr", "--datasets", features, "--seeds", "1-2"
    queue_limit(0)
    assert "QOSMaxSubmit" in bench.refuses(*grid, "--cluster", "test")
    queue_limit(1)
    other = slurm("sbatch", "--parsable", "--hold", "--wrap=true").strip()
    assert "4 run(s) are not submitted" in bench(*grid, "--cluster", "test", "--no-wait").stderr
    assert not {"failed", "cancelled"} & set(states())
    assert not list(bench.out.glob("_sweeps/*/sweep.json"))
    slurm("scancel", other)
    queue_limit(3)
    assert "follow as room appears" in bench(*grid, "--cluster", "test").stderr
    assert states() == ["done"] * 4


def test_short_runs_share_jobs_and_give_the_local_results(
    bench, features, predictions, tmp_path, monkeypatch
):
    monkeypatch.setattr("bench.execution.cluster.instalments._MANY_SHORT_JOBS", 3)
    methods = "erm,erm+threshold,jtt,afr,dfr"
    grid = "run", "--methods", methods, "--datasets", features, "--seeds", "1-2"
    assert "10 run(s) as 1 Slurm job" in bench(*grid, "--cluster", "test").stderr
    bench(*grid, "--out", tmp_path / "local")
    assert predictions() == predictions(tmp_path / "local")
