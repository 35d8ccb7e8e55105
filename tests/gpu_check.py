"""`make gpu-check`: what a first GPU should be asked. It needs no network, and writes one page."""

import os
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

import numpy as np
import torch

import bench
from bench import registry
from bench.data import Split
from bench.data.images import ImageInputs
from bench.recipe import Recipe
from bench.speed.stage1 import measure_stage1
from bench.speed.suite import describe, measure
from bench.support import interrupt
from bench.training.devices import describe_device, repeatable
from tests.helpers.media import picture_table
from tests.methods.tasks import QUICK
from tests.synthetic import feature_arrays
from tests.training.test_loop import StopAfter, trained, weights

ROOT = Path(__file__).resolve().parent.parent
PAGE = ROOT / "results" / "gpu-check.md"
CUDA_TESTS = ("training/test_loop.py", "engine/test_devices.py", "devices/test_simulator.py")
PUBLISHED_SECONDS = {"waterbirds": 2.85, "celeba": 4.51, "multinli": 7.62, "civilcomments": 17.6}
MOST_DIFFERING = 0.03  # of predictions; rounding can move a choice of epoch
MOST_DRIFT = 0.02  # of a resumed model's change, since some of CUDA's gradients vary


def cuda_tests(device, scale):
    files = [str(ROOT / "tests" / name) for name in CUDA_TESTS]
    done = subprocess.run([sys.executable, "-m", "pytest", "-q", *files], capture_output=True)
    lines = done.stdout.decode().splitlines()
    assert not done.returncode, "\n".join(lines[-20:])
    return lines[-1]


def every_method(device, scale, names=None):
    arrays, differing = feature_arrays(rows=300), {}
    x, y, groups = (arrays[f"val_{key}"] for key in "xyg")
    for name in names or registry.methods():
        heads = (
            bench.RobustClassifier(name, params=QUICK.get(name), device=str(where))
            for where in (device, "cpu")
        )
        ours, theirs = (own.fit(x, y, groups % 2).predict(arrays["test_x"]) for own in heads)
        differing[name] = (ours != theirs).mean()
    assert max(differing.values()) <= MOST_DIFFERING, {k: v for k, v in differing.items() if v}
    most = max(differing.values())
    return (
        f"Of {len(differing)} methods, none differs from the CPU in over {most:.1%} of predictions."
    )


def engine(device, scale, sizes="all"):
    figures = measure([sizes], ["passes"], scale, device)
    published = ", ".join(f"{name} {1000 * own:,.0f}" for name, own in PUBLISHED_SECONDS.items())
    return (
        f"{describe('Stage 2', figures, scale, device, 'md')}\n\nPublished (Qiao et al.), "
        f"in ms a step on an RTX 3080: {published}."
    )


def images(folder, rows):
    picture_table(folder, 8)
    return Split(
        ImageInputs(folder, np.array([f"{n % 8}.png" for n in range(rows)])), np.arange(rows) % 2
    )


def training(device, scale, model="resnet50"):
    recipe = Recipe(
        model=model, weights="random", batch_size=max(2, int(128 * scale)), augment=True
    )
    with tempfile.TemporaryDirectory() as folder:
        torch.cuda.reset_peak_memory_stats(device)
        figures = list(measure_stage1(images(Path(folder), 4096), 2, recipe, 4 * scale, device))
    peak = torch.cuda.max_memory_allocated(device) / 2**30
    table = describe("Stage 1", {model: figures}, scale, device, "md")
    return f"{table}\n\nPeak memory at a batch of {recipe.batch_size}: {peak:.1f} GiB."


def resume(device, scale, model="resnet18"):
    recipe = Recipe(
        model=model, weights="random", image_size=32, batch_size=8, epochs=2, augment=True
    )
    with tempfile.TemporaryDirectory() as folder, repeatable(device):
        split, file = images(Path(folder), 32), Path(folder, "resume")
        start = weights(trained(recipe.updated(lr=0, epochs=1), split, device)[0])
        whole = weights(trained(recipe, split, device, steering=StopAfter(99))[0])
        try:
            trained(recipe, split, device, steering=StopAfter(5), resume_file=file)
        except interrupt.Interrupted:
            steering = StopAfter(99)
            resumed = weights(
                trained(recipe, split, device, steering=steering, resume_file=file)[0]
            )
    drift = float((resumed - whole).norm() / (whole - start).norm())
    assert steering.left == 96 and drift <= MOST_DRIFT, (steering.left, drift)
    return (
        f"A resumed model differs from an unstopped one by {drift:.1e} of its change in training."
    )


STEPS = {
    "The CUDA tests": cuda_tests,
    "Every method beside the CPU": every_method,
    "The engine": engine,
    "Training": training,
    "A resume": resume,
}


def check(device, page, steps=STEPS, scale=1.0):
    """The page is written after each step, so that a crash loses none."""
    parts, failed = [f"# {describe_device(device)}, with torch {torch.__version__}"], 0
    for title, step in steps.items():
        started = time.monotonic()
        try:
            outcome = step(device, scale)
        except Exception as error:
            traceback.print_exc()
            outcome, failed = f"**FAILED.** {type(error).__name__}: {error}", failed + 1
        parts.append(f"## {title} ({time.monotonic() - started:.0f} s)\n\n{outcome}")
        print(parts[-1], end="\n\n", flush=True)
        page.write_text("\n\n".join(parts) + "\n")
    return failed


def main():
    if not torch.cuda.is_available():
        return "torch finds no GPU, so nothing was checked. `python -m bench doctor` says why."
    os.environ["HF_HUB_OFFLINE"] = "1"
    failed = check(torch.device("cuda", 0), PAGE)
    print(f"Wrote {PAGE.relative_to(ROOT)}.")
    return f"{failed} step(s) failed." if failed else 0


if __name__ == "__main__":
    sys.exit(main())
