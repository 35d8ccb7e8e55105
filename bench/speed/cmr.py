"""The registered CMR, on the rows that GSR is timed on."""

import numpy as np
import torch

from bench.data.metrics import score
from bench.method import Fit, LastLayerMethod
from bench.registry import find_method
from bench.speed.workloads import Workload, as_split
from bench.task import FeatureTask


def as_task(work: Workload, device: torch.device) -> FeatureTask:
    """The workload as the harness hands it over: on the host, with validation in one piece."""
    validation = as_split(work.val).joined(as_split(work.target))
    no_half = validation.take(np.arange(0))  # CMR reads neither, and a copy would count against it.
    return FeatureTask(
        train=as_split(work.heldout).without_groups(),
        target=no_half,
        val=no_half,
        n_classes=work.n_classes,
        seed=0,
        device=device,
        _validation=lambda: validation,
        _worst_group=lambda rows, found: score(found, rows.y, rows.membership()).worst_group,
    )


def fit_cmr(task: FeatureTask) -> Fit:
    method = find_method("cmr")
    cmr = method(method.Params())
    assert isinstance(cmr, LastLayerMethod)
    return cmr.fit(task)
