"""Everything that training must save to go on, bit for bit, after a stop."""

from dataclasses import asdict, dataclass, field
from pathlib import Path

import torch
from torch import Tensor, nn

from bench.recipe import Recipe
from bench.support import progress
from bench.support.files import DamagedFile
from bench.training.network import Network
from bench.training.optimizers import build_optimizer
from bench.training.steering import Steering
from bench.training.tensor_files import prefixed, read_tensors, under, write_tensors


@dataclass
class TrainLog:
    losses: list[float] = field(default_factory=list)  # mean of each finished epoch
    scores: list[float] = field(default_factory=list)  # selection score of each
    groups: list[list[float | None]] = field(default_factory=list)  # what `watch` gave for each
    best_epoch: int | None = None  # from 1
    diverged: bool = False
    batches_done: int = 0  # of the epoch in progress
    chosen: dict[str, float] = field(default_factory=dict)  # for logistic or trees, by validation


class TrainState:
    def __init__(self, network: Network, recipe: Recipe, steering: Steering) -> None:
        self.network, self.steering, self.device = network, steering, network.device
        self.companions = nn.ModuleList(steering.companion_networks())
        self.networks = nn.ModuleList([network, *self.companions])
        self.optimizer = build_optimizer(self.networks, recipe)
        self.scaler = torch.amp.GradScaler(self.device.type, enabled=recipe.amp == "fp16")
        self.log = TrainLog()
        self.loss_sum = torch.zeros((), device=self.device)
        self.best: dict[str, Tensor] = {}

    def keep_as_best(self) -> None:
        weights = self.network.state_dict()
        self.best = {name: part.to("cpu", copy=True) for name, part in weights.items()}
        self.log.best_epoch = len(self.log.losses)

    def save(self, path: Path) -> None:
        tensors = {"loss_sum": self.loss_sum, "rng": torch.get_rng_state()}
        if self.device.type == "cuda":
            tensors["cuda_rng"] = torch.cuda.get_rng_state(self.device)
        tensors |= prefixed("network/", self.network.state_dict()) | prefixed("best/", self.best)
        tensors |= prefixed("companions/", self.companions.state_dict())
        tensors |= prefixed("steering/", self.steering.state)
        for index, slots in self.optimizer.state_dict()["state"].items():
            tensors |= prefixed(f"optimizer/{index}/", slots)
        log = {key: own for key, own in asdict(self.log).items() if key != "chosen"}
        write_tensors(path, tensors, {"log": log, "scaler": self.scaler.state_dict()})

    def restore(self, path: Path) -> bool:
        try:
            tensors, header = read_tensors(path)
        except FileNotFoundError:
            return False
        except DamagedFile as error:
            progress.warn(f"{error} Training starts again.")
            return False
        self.log = TrainLog(**header["log"])
        self.loss_sum = tensors["loss_sum"].to(self.device)
        self.network.load_state_dict(under("network/", tensors))
        self.companions.load_state_dict(under("companions/", tensors))
        self.best = under("best/", tensors)
        for name, part in under("steering/", tensors).items():
            self.steering.state[name] = part.to(self.device)
        optimizer = self.optimizer.state_dict()
        for name, part in under("optimizer/", tensors).items():
            index, slot = name.split("/")
            optimizer["state"].setdefault(int(index), {})[slot] = part
        self.optimizer.load_state_dict(optimizer)
        self.scaler.load_state_dict(header["scaler"])
        torch.set_rng_state(tensors["rng"])
        if self.device.type == "cuda" and "cuda_rng" in tensors:
            torch.cuda.set_rng_state(tensors["cuda_rng"], self.device)
        return True
