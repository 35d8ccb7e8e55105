"""Worst-group accuracy at the checkpoints of the fine-tuned backbone, on validation rows alone.

python results/waterbirds/epochs.py OUT
"""

import sys
from pathlib import Path

import numpy as np
import torch
from sklearn.model_selection import StratifiedKFold

import bench
from bench.api.export.origins import run_of
from bench.inputs import ArrayInputs
from bench.plan.workspace import Workspace
from bench.report.scope import Scope
from bench.store.results import Store
from bench.support.arrays import FloatArray, IntArray
from bench.training.stage1 import EARLY_PERCENTS
from bench.training.tensor_files import read_tensors

FOLDS, REPEATS = 3, 3
CPU = torch.device("cpu")


def cross_validated(method: str, x: FloatArray, y: IntArray, group: IntArray) -> float:
    scores = []
    for repeat in range(REPEATS):
        predicted = np.empty_like(y)
        for fit, left in StratifiedKFold(FOLDS, shuffle=True, random_state=repeat).split(x, group):
            head = bench.RobustClassifier(method).fit(x[fit], y[fit], groups=group[fit])
            predicted[left] = head.predict(x[left])
        scores.append(bench.worst_group_score(y, predicted, group))
    return float(np.mean(scores))


def main(store: Store) -> None:
    entries = Scope(["erm"], ["waterbirds"], ["protocol=shared"]).entries(store)
    runs = [run_of(entry.results[1], None) for entry in entries if entry.config.stage1]
    setups = [Workspace(store).set_up(run) for run in runs]
    (backbone,) = [setup.backbone for setup in setups if setup.backbone]
    model, val = backbone.recipe.model, backbone.allocation.data.val
    (frozen,) = [own.frozen for own in setups if own.frozen and own.frozen.recipe.model == model]
    network, group = backbone.network(CPU), val.group_ids()

    def show(percent: int, x: FloatArray, predicted: IntArray | None) -> None:
        own = "" if predicted is None else f"{bench.worst_group_score(val.y, predicted, group):.1%}"
        scores = (f"{cross_validated(method, x, val.y, group):.1%}" for method in ("dfr", "cmr"))
        print(backbone.recipe.epochs * percent / 100, own, *scores, sep=" | ", flush=True)

    print("Epochs | Its own head | DFR | CMR")
    show(0, frozen.features(CPU).val.x, None)
    for percent in EARLY_PERCENTS:
        path = backbone.network_path().with_name(f"early-{percent}.safetensors")
        network.load_state_dict(read_tensors(path)[0])
        x = network.features(val.inputs)
        show(percent, x, network.head().predict(ArrayInputs(x)))
    splits, stage1 = backbone.features(CPU)
    show(100, splits["val"].x, stage1.head.predict(splits["val"].inputs))


if __name__ == "__main__":
    main(Store(Path(sys.argv[1])))
