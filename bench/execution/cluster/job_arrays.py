"""Cuts a sweep's jobs into Slurm arrays that keep the size limit and the parallelism cap."""

from collections.abc import Sequence
from dataclasses import dataclass, field

_WIDE_CAP = 4


@dataclass(eq=False)
class JobArray:
    jobs: list[int]  # positions in the sweep
    parallelism: int = 1
    behind: list["JobArray"] = field(default_factory=list)  # must end before this one starts


def split_evenly(items: Sequence[int], limit: int) -> list[list[int]]:
    """As few pieces as the limit allows, in order, and of nearly one size."""
    count = -(-len(items) // limit)
    ends = [len(items) * piece // max(count, 1) for piece in range(count + 1)]
    return [list(items[ends[piece] : ends[piece + 1]]) for piece in range(count)]


def share_cap(pieces: Sequence[list[int]], cap: int) -> list[JobArray]:
    """Slurm caps each array alone. So they form lanes, which divide the cap between them."""
    arrays = [JobArray(piece) for piece in pieces]
    lanes = [arrays[first::cap] for first in range(min(cap, len(arrays)))]
    shares = [1] * len(lanes)
    sizes = [sum(len(array.jobs) for array in lane) for lane in lanes]
    for _ in range(min(cap, sum(sizes)) - len(lanes)):
        shares[max(range(len(lanes)), key=lambda lane: sizes[lane] / shares[lane])] += 1
    for lane, share in zip(lanes, shares, strict=True):
        for position, array in enumerate(lane):
            # All before it, not just the last: that one may be cancelled while others run.
            array.parallelism, array.behind = share, lane[:position]
    return arrays


def share_cap_with_phases(
    phases: Sequence[list[int]], trials: Sequence[list[int]], others: Sequence[list[int]], cap: int
) -> list[JobArray]:
    """The `trials` wait for the `phases`, which come first.

    Where the cap binds, the phases borrow the trials' share and must all end before a trial
    starts. With a share of their own, either it or the trials' would stand idle.
    """
    if not phases or sum(map(len, [*phases, *trials, *others])) <= cap:
        return share_cap([*phases, *trials, *others], cap)
    arrays = share_cap([*trials, *others], cap)
    lenders = arrays[: min(len(trials), cap)]
    if (share := sum(array.parallelism for array in lenders)) == 1 and cap >= _WIDE_CAP:
        # Beside a large search they would run one at a time. So each kind gets all, in turn.
        arrays = []
        for own in (phases, trials, others):
            turn = share_cap(own, cap)
            for array in turn:
                array.behind = arrays + array.behind
            arrays = arrays + turn
        return arrays
    first = share_cap(phases, share)
    for array in arrays:
        if [*array.behind, array][0] in lenders:
            array.behind = first + array.behind
    return first + arrays
