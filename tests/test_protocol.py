"""What a method can and cannot see."""

from pathlib import Path

import numpy as np
import pytest

from bench import registry
from bench.dataset import DataParams
from bench.errors import BenchError
from bench.method import Budget
from bench.protocol import Allocation
from bench.task import Task
from tests.synthetic import feature_arrays, feature_file

FIT = Budget(train=False, val="fit")


@pytest.fixture(scope="module")
def digits():
    return registry.find_dataset("cmnist-mini")("cmnist-mini", Path()).load()


def allocate(data, budget=FIT, seed=1, fixed=False, **conditions):
    return Allocation(data, seed, 0.1, fixed, DataParams(**conditions), budget)


def task_of(allocation):
    data, train = allocation.data, allocation.labelled(allocation.heldout)
    return Task(**allocation.task_fields(train, data.val, data.target), device=None)


@pytest.mark.parametrize("val", ["none", "select", "fit"])
@pytest.mark.parametrize("train", [False, True])
def test_a_task_holds_only_the_labels_in_the_budget(digits, train, val):
    task = task_of(allocate(digits, Budget(train, val)))
    seen = {"train": train} | dict.fromkeys(("target", "val", "validation"), val == "fit")
    for name, visible in seen.items():
        split = getattr(task, name)
        labels = (split.groups, split.train_groups, split.ids)
        assert [part is not None for part in labels] == [visible] * 3
    if val == "none":
        with pytest.raises(BenchError, match="label budget"):
            task.worst_group(task.val, task.val.y)
    else:
        assert task.worst_group(task.val, task.val.y) == 1
        with pytest.raises(BenchError, match="validation rows"):
            task.worst_group(task.train, task.train.y)


def test_the_seed_decides_the_splits(digits):
    first, again, second = (task_of(allocate(digits, seed=seed)) for seed in (1, 1, 2))
    assert (len(first.train), len(first.target), len(first.val)) == (150, 300, 300)
    assert sorted([*first.target.rows, *first.val.rows]) == list(range(600))
    for name in ("train", "val"):
        assert np.array_equal(getattr(first, name).rows, getattr(again, name).rows)
        assert not np.array_equal(getattr(first, name).rows, getattr(second, name).rows)


def test_the_published_splits_are_the_authors(digits):
    np.random.seed(1)
    heldout = np.sort(np.random.choice(1500, 150, replace=False))
    np.random.seed(1)
    val = np.sort(np.random.choice(600, 300, replace=False))
    task = task_of(allocate(digits, seed=4, fixed=True))
    assert np.array_equal(task.train.rows, heldout)
    assert np.array_equal(task.val.rows, val)


def test_label_noise_touches_only_held_out_rows(digits):
    def wrong(noise):
        return allocate(digits, label_noise=noise).train.y != digits.train.y

    assert [wrong(noise).sum() for noise in (0, 0.2, 0.4)] == [0, 30, 60]
    assert not (wrong(0.4) & ~allocate(digits).heldout).any()
    assert not (wrong(0.2) & ~wrong(0.4)).any()


@pytest.mark.parametrize("own_target", [False, True])
def test_group_labels_are_rationed_across_both_halves(tmp_path, own_target):
    path = str(feature_file(tmp_path / "f.npz", target=own_target))
    data = registry.find_dataset(path)(path, tmp_path).load()
    task = task_of(allocate(data, group_labels=6))
    assert task.validation.groups.sum(0).tolist() == [6] * 4
    assert task.target.groups.sum(0).tolist() == task.val.groups.sum(0).tolist() == [3] * 4
    shared = task_of(allocate(data, shared_target=True))
    assert len(shared.target) == len(shared.val) == (400 if own_target else 200)


def test_under_label_noise_a_rows_group_follows_its_wrong_class(digits):
    noisy = allocate(digits, Budget(train=True, val="select"), label_noise=0.4)
    assert np.array_equal(
        noisy.train.group_ids(), 2 * noisy.train.y + digits.train.train_groups % 2
    )
    assert noisy.train.groups is None and noisy.check() == []


def test_noisy_rows_in_groups_that_cannot_follow_get_a_warning(tmp_path):
    arrays = feature_arrays()
    arrays |= {key: arrays[key].clip(max=2) for key in arrays if key.endswith("_g")}
    path = str(feature_file(tmp_path / "f.npz", arrays))
    data = registry.find_dataset(path)(path, tmp_path).load()
    warning, thin = allocate(data, Budget(train=True, val="select"), label_noise=0.4).check()
    assert "keep their training group" in warning
    assert "too few to balance on: 'group 1'" in thin
