"""One standardised copy of the features, and the way back to the raw ones."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from bench.engine.kernels import BLOCK_ELEMENTS, Features


class Standardised:
    """The given rows of each (features, row numbers) pair, stacked on the device.

    They are stored in float16, which halves the copy and moves a value by under 0.05%.
    """

    def __init__(self, parts: Sequence[tuple[Tensor, Tensor]], device: torch.device) -> None:
        columns = parts[0][0].shape[1]
        size = max(1, BLOCK_ELEMENTS // (4 * columns))
        blocks = [(x, some) for x, rows in parts if len(rows) for some in rows.split(size)]
        count = sum(len(rows) for _, rows in blocks)

        # Measured from one row, so that a large offset costs no digits and a constant gives 0.
        origin = blocks[0][0][blocks[0][1][0]].to(device, torch.float64)
        total, squares = torch.zeros_like(origin), torch.zeros_like(origin)
        for x, rows in blocks:
            block = x[rows].to(device, torch.float64).sub_(origin)
            total += block.sum(0)
            squares += block.square_().sum(0)
        deviation = (squares / count - (total / count).square()).clamp_(min=0).sqrt_()
        self._mean, self._scale = origin + total / count, (1 / deviation).where(deviation > 0, 0)

        self.x = torch.empty(count, columns, dtype=torch.float16, device=device)
        places = self.x.split([len(rows) for _, rows in blocks])
        for place, (x, rows) in zip(places, blocks, strict=True):
            place.copy_(x[rows].to(device, torch.float64).sub_(self._mean).mul_(self._scale))

    def raw_head(self, head: Tensor) -> tuple[Tensor, Tensor]:
        """The weight and bias, in float64, that give this head's logits on the raw features."""
        weight = head[:, :-1] * self._scale
        return weight, head[:, -1] - weight @ self._mean


class HalfFeatures(Features):
    """Float32 products with float16 features, which are widened a block at a time."""

    def __init__(self, x: Tensor) -> None:
        super().__init__(x, torch.float32)
        # A block should stay in a processor's cache; a GPU would rather have few launches.
        rows = self._block_rows // 2 if x.is_cpu else self._block_rows * 8
        # One buffer for all blocks: allocating each made a product four times slower.
        self._buffer = torch.empty_like(x[:rows], dtype=self.dtype)

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        for start in range(0, self.rows, len(self._buffer)):
            block = self.x[rows := slice(start, start + len(self._buffer))]
            wide = block.dtype == self.dtype
            yield rows, block if wide else self._buffer[: len(block)].copy_(block)
