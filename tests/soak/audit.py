"""Compares a disturbed sweep with an undisturbed one: the work that it did, and what it stored."""

import json
import re
from collections import Counter

import numpy as np

_FINISHED_WORK = re.compile(r".*/result\.json|_cache/[^/.]+|_cache/.*\.npy")
_CHECKPOINT = re.compile(r".*/(?!model\.|early-)[^/]*\.safetensors")


def stage_of(kind, name):
    """Where in its work an event finds a process. None for one that is no work."""
    if kind == "wrote":
        return "after a write" if _FINISHED_WORK.fullmatch(name) else None
    if kind != "write":
        return {"step": "training", "gsr": "GSR's steps", "fit": "starting a fit"}.get(kind)
    if _CHECKPOINT.fullmatch(name):
        return "writing a checkpoint"
    if name.startswith("_cache/"):
        return "writing the cache"
    return None if name.startswith("_") else "writing a run"


class Audit:
    """Follows the events of one sweep. Without `undisturbed`, it is that sweep's own."""

    def __init__(self, undisturbed=None):
        self.seen, self.problems = Counter(), []
        self.refitted = 0  # stored trials that were fitted again, to keep their batch whole
        self.unsaved = {}  # by process, the steps since its last checkpoint
        self._expected = undisturbed and undisturbed.seen
        self._saved, self._finished = Counter(), set()

    def hear(self, event):
        kind, name = event.kind, event.name
        if stage_of(kind, name):
            self.seen[kind, name] += 1
        if kind == "step":
            self.unsaved.setdefault(event.pid, []).append(name)
            # Two trainings may pass through the same weights.
            if self._expected and self._saved[name] >= self._expected[kind, name]:
                fault = "was saved already" if self._saved[name] else "no undisturbed run makes"
                self.problems.append(f"Process {event.pid} made a step that {fault}.")
        elif kind == "fit":
            runs, n_fitted = name
            self.refitted += n_fitted - len(runs)
            self.problems += [f"{run} was fitted again." for run in runs if run in self._finished]
        elif kind == "write" and name in self._finished:
            self.problems.append(f"{name} was made again.")
        elif kind == "wrote" and _CHECKPOINT.fullmatch(name):
            self._saved.update(self.unsaved.pop(event.pid, []))
        elif kind == "wrote" and _FINISHED_WORK.fullmatch(name):
            self._finished.add(name)
            if name.endswith("/result.json"):
                self._finished.add(name.split("/")[-2])

    def is_new(self, event):
        key = event.kind, event.name
        return 0 < self.seen[key] <= self._expected[key]

    def share_of_the_rest(self, event):
        """This event's share of the work left, where every stage weighs the same in all."""
        sizes, left = _by_stage(self._expected), _by_stage(self._expected - self.seen)
        own = 1 / sizes[stage_of(event.kind, event.name)]
        return own / (own + sum(count / sizes[stage] for stage, count in left.items()))

    def steps(self):
        return sum(count for (kind, _), count in self.seen.items() if kind == "step")


def _by_stage(events):
    return Counter(stage_of(*key) for key in events.elements())


def differences(out, undisturbed):
    """Every file of the runs, the cache and the winners must be there and equal, and no other."""
    ours, theirs = _contents(out), _contents(undisturbed)
    return [
        *(f"{name} is missing." for name in sorted(theirs.keys() - ours.keys())),
        *(f"{name} is left over." for name in sorted(ours.keys() - theirs.keys())),
        *(f"{name} differs." for name, own in ours.items() if own != theirs.get(name, own)),
    ]


def _contents(out):
    return {
        name: _content(path)
        for path in out.rglob("*")
        if path.is_file()
        if not (name := str(path.relative_to(out))).startswith(("_sweeps/", "_cache/locks/"))
    }


def _content(path):
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return {name: arrays[name].tobytes() for name in arrays}
    if path.name in ("result.json", "manifest.json"):
        of_the_process = dict.fromkeys(("seconds", "finished", "versions", "threads"))
        return json.loads(path.read_text()) | of_the_process
    return path.read_bytes()
