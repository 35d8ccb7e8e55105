"""What a network reads: rows of features, images or text, without their labels."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Self, TypeAlias

import numpy as np

from bench.recipe import Recipe
from bench.support.arrays import Array, FloatArray, IntArray, digest

if TYPE_CHECKING:
    from torch import Tensor

Kind = Literal["features", "image", "text"]
Batch: TypeAlias = "Tensor | dict[str, Tensor]"


class Inputs(ABC):
    slow_to_load = False  # True where loading ahead in threads pays off

    @property
    @abstractmethod
    def kind(self) -> Kind: ...

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self, rows: IntArray) -> Self: ...

    @abstractmethod
    def batch(self, rows: IntArray, recipe: Recipe, augment: bool) -> Batch:
        """Tensors on the CPU. Augmentation draws from torch's generator, which is seeded."""

    @abstractmethod
    def digest(self) -> str:
        """Changes when the content does, but not when it moves to another folder."""

    def lengths(self, recipe: Recipe) -> IntArray | None:
        """Each row's tokens, where a batch is padded to its longest row."""
        return None

    def preview(self, row: int) -> str | Array | None:
        """The row for a person to look at: text, or height × width × 3 bytes."""
        return None

    def recipe_keys(self) -> frozenset[str]:
        """Which of `augment`, `image_size` and `max_length` act on these inputs."""
        return frozenset()


@dataclass(frozen=True, eq=False)
class ArrayInputs(Inputs):
    """Features (rows × d), or small images (rows × channels × height × width, from 0 to 1)."""

    array: FloatArray

    @property
    def kind(self) -> Kind:
        return "features" if self.array.ndim == 2 else "image"

    def __len__(self) -> int:
        return len(self.array)

    def take(self, rows: IntArray) -> Self:
        return type(self)(self.array[rows])

    def batch(self, rows: IntArray, recipe: Recipe, augment: bool) -> Batch:
        import torch

        return torch.from_numpy(self.array[rows]).float()

    def digest(self) -> str:
        return digest(self.array)

    def preview(self, row: int) -> Array | None:
        if self.kind == "features":
            return None
        channels = self.array[row][:3]
        rgb = np.zeros((3, *channels.shape[1:]))
        rgb[: len(channels) if len(channels) > 1 else 3] = channels
        return (255 * rgb.clip(0, 1)).round().astype(np.uint8).transpose(1, 2, 0)
