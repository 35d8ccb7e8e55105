"""What result.json holds beside a run's configuration. docs/formats.md describes each key."""

from typing import Any, NotRequired, TypedDict

Code = dict[str, Any] | None  # of a flag or a warning: see `bench.support.coded`


class MethodFacts(TypedDict):
    """What reports must know of a method, since they load none."""

    accepts_checkpoint: bool
    replaces: list[str]  # the keys of `stage1` that hold its own values
    adds_hidden_layer: bool  # to a linear model
    cautions: dict[str, str]  # by the name of a metric that misleads about it


class Record(TypedDict):
    test: dict[str, Any]
    val: dict[str, Any]
    search_score: float | None
    best_step: int | None
    seconds: dict[str, float]
    flags: list[str]
    flag_codes: list[Code]
    warnings: list[str]
    warning_codes: list[Code]
    details: dict[str, Any]
    method_facts: MethodFacts
    class_names: list[str]
    group_names: list[str]
    train_group_names: list[str] | None
    mean_weights: list[float] | None
    predictor: NotRequired[dict[str, Any]]  # the tree of head.npz
    not_saved: NotRequired[str]  # why the run holds no model
    backbone: str | None
    backbone_sha256: str | None
    frozen_backbone: NotRequired[str | None]
    frozen_backbone_sha256: NotRequired[str | None]
    pooling: NotRequired[str | None]
    preprocessing: NotRequired[dict[str, Any]]
    revision: NotRequired[str | None]  # the commit of a model from the hub
    inputs: dict[str, Any]
    device: str
    tf32: NotRequired[bool]  # whether training on that device uses it
    threads: int
    versions: dict[str, str]
    finished: str
    first_finished: NotRequired[str]  # of the run that --force replaced
    split: NotRequired[dict[str, Any]]  # if its seed has one of its own
    preset: NotRequired[dict[str, Any]]
