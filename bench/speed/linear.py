"""The linear learners on a table, beside what one would write for them."""

from collections.abc import Callable

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import StandardScaler
from torch.nn.functional import cross_entropy

from bench.data import Split
from bench.engine.crossfit import PENALTIES
from bench.inputs import ArrayInputs
from bench.recipe import Recipe, features_recipe
from bench.training.loop import train
from bench.training.models.build import build_network
from bench.training.solved.rounds import by_log_loss, solve
from bench.training.steering import Steering

ROWS, COLUMNS, EPOCHS = 40_000, 20, 5
Pair = tuple[Callable[[], object], Callable[[], object]]  # ours, and the plain one


def table(rows: int, seed: int) -> Split:
    """Its columns are correlated, as a real table's are."""
    mixing = np.random.default_rng(0).normal(size=(COLUMNS, COLUMNS))
    y = np.arange(rows) % 2
    x = (np.random.default_rng(seed).normal(size=(rows, COLUMNS)) + 0.4 * y[:, None]) @ mixing
    return Split(ArrayInputs(x.astype(np.float32)), y)


def logistic_fits(rows: Split, val: Split, device: torch.device) -> Pair:
    def ours() -> None:
        recipe = Recipe(model="logistic")
        network = build_network(recipe, rows.inputs, 2, 1, rows.y).to(device)
        solve(network, rows, recipe, 1, Steering(), by_log_loss(val))

    def plain() -> None:
        scaler, model = StandardScaler().fit(rows.x), LogisticRegression(warm_start=True)
        x, checking = scaler.transform(rows.x), scaler.transform(val.x)
        for penalty in PENALTIES:
            model.set_params(C=2 / (penalty * len(x))).fit(x, rows.y)
            log_loss(val.y, model.predict_proba(checking))

    return ours, plain


def sgd_fits(rows: Split, device: torch.device) -> Pair:
    recipe = features_recipe(rows.y).updated(epochs=EPOCHS)

    def ours() -> None:
        train(build_network(recipe, rows.inputs, 2, 1, rows.y).to(device), rows, recipe, 1)

    def plain() -> None:
        x = torch.from_numpy(StandardScaler().fit_transform(rows.x)).to(device)
        y, model = torch.from_numpy(rows.y).to(device), torch.nn.Linear(COLUMNS, 2).to(device)
        optimizer = torch.optim.AdamW(model.parameters(), recipe.lr)
        for _ in range(EPOCHS):
            for batch in torch.randperm(len(x), device=device).split(recipe.batch_size):
                optimizer.zero_grad()
                cross_entropy(model(x[batch]), y[batch]).backward()
                optimizer.step()

    return ours, plain
