"""What must hold for every method in the registry."""

import numpy as np
import pytest
from PIL import Image

from bench import registry
from bench.method import NetworkMethod
from bench.support import interrupt
from tests import tables
from tests.methods.tasks import QUICK, model_of, quick, run
from tests.synthetic import feature_arrays, feature_file
from tests.tiny_models import WORDS, tiny_bert

NAMES = list(registry.methods())
SHORT = "stage1.epochs=2"
ONE_CANDIDATE = {
    "lff": ["lff.epochs=1", "lff.q=0.7"],
    "afr": ["afr.steps=1", "afr.gamma=2"],
    "jtt": ["jtt.epochs=1", "jtt.upweight=3"],
    "self": ["self.rows=50", "self.lr=0.01"],
}
every_method = pytest.mark.parametrize("name", NAMES)


def run_quickly(bench, path, name, *settings, seed=1):
    cls = registry.find_method(name)
    trains = issubclass(cls, NetworkMethod) or cls.needs_stage1
    own = [f"{name}.{key}={value}" for key, value in QUICK.get(name, {}).items()]
    if trains:
        own += ["stage1.batch_size=16"] + ([] if "epochs" in QUICK.get(name, {}) else [SHORT])
    return run(bench, path, name, *own, *settings, seed=seed)


def scrambled(arrays, *keys):
    rng = np.random.default_rng(0)
    return arrays | {key: rng.permutation(arrays[key]) for key in keys}


def test_the_registry_holds_the_papers_methods():
    papers = "erm dfr gsr gsr-hf maple group-dro jtt rwg subg cnc ssa self afr"
    assert {*papers.split(), "gsr-f-eh", "gsr-f-ah", "gsr-f-hf"} <= set(NAMES)


@every_method
def test_only_the_seed_and_the_budgets_labels_shape_the_model(bench, tmp_path, name):
    """On three classes and overlapping groups."""
    budget = registry.find_method(name).budget
    arrays = feature_arrays(n_classes=3, rows=150, overlapping=True)
    hidden = ["test_y", "test_g"] + ["train_g"] * (not budget.train)
    hidden += ["val_g"] * (budget.val == "none")
    path = feature_file(tmp_path / "true.npz", arrays)
    first = run_quickly(bench, path, name)
    other = run_quickly(bench, feature_file(tmp_path / "f.npz", scrambled(arrays, *hidden)), name)
    assert np.array_equal(first["predictions"], other["predictions"])
    assert np.array_equal(model_of(first), model_of(other))
    assert np.isfinite(model_of(first)).all()
    assert len(first["test"]["groups"]) == 9
    assert not np.array_equal(model_of(first), model_of(run_quickly(bench, path, name, seed=2)))


@pytest.mark.parametrize(
    "name", [n for n in NAMES if registry.find_method(n).budget.val == "select"]
)
def test_groups_that_may_only_select_do_nothing_when_there_is_no_choice(bench, tmp_path, name):
    one_candidate = ONE_CANDIDATE.get(name, [f"{name}.epochs=1"])
    arrays = feature_arrays()
    models = [
        model_of(run(bench, feature_file(tmp_path / "f.npz", each), name, *one_candidate))
        for each in (arrays, scrambled(arrays, "val_g"))
    ]
    assert np.array_equal(*models)


@every_method
def test_the_val_score_leaves_out_rows_that_were_fitted_on(bench, tmp_path, name):
    fits_on_target = registry.find_method(name).budget.val == "fit" or name == "self"
    out_of_fold = name in ("cmr", "balanced-head")  # test_cmr.py shows that they are
    result = run_quickly(bench, feature_file(tmp_path / "f.npz", rows=60), name)
    assert sum(result["val"]["sizes"]) == (30 if fits_on_target and not out_of_fold else 60)


@pytest.mark.parametrize("name", [n for n in NAMES if registry.find_method(n).budget.train])
def test_training_groups_serve_under_label_noise(bench, tmp_path, name):
    """A group then holds rows of several classes."""
    result = run_quickly(bench, feature_file(tmp_path / "f.npz"), name, "data.label_noise=0.3")
    assert np.isfinite(model_of(result)).all()
    assert not [flag for flag in result["flags"] if "attribute" in flag]


@every_method
def test_tiny_and_missing_groups_keep_the_model_finite(bench, tmp_path, name):
    arrays = feature_arrays(rows=40)
    arrays["train_g"][0] = arrays["val_g"][0] = 4
    arrays["val_g"][1] = 5
    arrays["train_g"][1] = 6
    result = run_quickly(bench, feature_file(tmp_path / "f.npz", arrays), name)
    assert np.isfinite(model_of(result)).all()


def image_table(folder):
    rng, columns = np.random.default_rng(0), tables.labels(96)
    columns["filename"] = [f"{row}.png" for row in range(96)]
    for name in columns["filename"]:
        Image.fromarray(rng.integers(0, 256, (12, 12, 3), np.uint8)).save(folder / name)
    settings = ["model=tiny-cnn", "image_size=8", "workers=0"]
    return tables.write(folder, columns), [f"stage1.{each}" for each in settings]


def text_table(folder):
    rng = np.random.default_rng(0)
    texts = [" ".join(rng.choice(WORDS.split(), rng.integers(2, 6))) for _ in range(96)]
    path = tables.write(folder, tables.labels(96) | {"text": texts})
    return path, ["data.text=text", f"stage1.model={tiny_bert(folder / 'bert')}"]


@pytest.mark.parametrize("make", [image_table, text_table])
@pytest.mark.slow
def test_every_method_runs_on_images_and_text(bench, tmp_path, make):
    path, settings = make(tmp_path)
    sets = [f"--set={each}" for each in (*settings, SHORT, "stage1.heldout=0.25")]
    bench("run", *quick(*NAMES), "--datasets", path, "--data-root", tmp_path, *sets)
    results = bench.results()
    assert sorted(result["method"] for result in results) == NAMES
    for result in results:
        assert len(result["predictions"]) == 32
        assert np.isfinite(model_of(result)).all()
        assert not {flag for flag in result["flags"] if "diverged" in flag or "rejected" in flag}


class Stopper:
    """Asks for a stop at the `limit`-th time that the code looks for one."""

    def __init__(self, monkeypatch):
        self.looks, self.limit = 0, None
        for name in ("requested", "check"):
            monkeypatch.setattr(interrupt, name, self._counting(getattr(interrupt, name)))

    def _counting(self, look):
        def counted():
            self.looks += 1
            if self.looks == self.limit:
                interrupt.request()
            return look()

        return counted


@every_method
def test_a_stopped_run_resumes_to_the_same_model(bench, tmp_path, monkeypatch, name):
    cls, stopper = registry.find_method(name), Stopper(monkeypatch)
    whole_network = issubclass(cls, NetworkMethod)
    command = ["run", *quick(name), "--datasets", feature_file(tmp_path / "f.npz")]
    if whole_network and "epochs" not in QUICK.get(name, {}):
        command.append("--set=stage1.epochs=5")
    if name in ("subg", "suby"):
        command.append(f"--set={name}.batch_size=2")
    bench(*command, "--out", tmp_path / "undisturbed")
    (expected,) = bench.results(tmp_path / "undisturbed")

    # Every attempt is stopped early, so a network method ends only if it keeps its progress.
    stopper.limit, codes = stopper.looks * 2 // 5, []
    while len(codes) < 8 and 0 not in codes:
        stopper.looks = 0
        codes.append(bench.attempt(*command).code)
        stopper.limit = stopper.limit if whole_network else None
    assert (set(codes[:-1]), codes[-1]) == ({130}, 0)
    (resumed,) = bench.results()
    assert np.array_equal(model_of(resumed), model_of(expected))
    assert np.array_equal(resumed["predictions"], expected["predictions"])
    for key in ("val", "best_step", "details", "flags"):
        assert resumed[key] == expected[key]
    if (expected["folder"] / "weights.npz").exists():
        weights = [np.load(each["folder"] / "weights.npz") for each in (resumed, expected)]
        for key in weights[1]:
            assert np.array_equal(weights[0][key], weights[1][key])


@pytest.mark.parametrize(
    "name", [n for n in NAMES if issubclass(registry.find_method(n), NetworkMethod)]
)
def test_a_diverged_loss_is_flagged(bench, tmp_path, name):
    settings = [f"{name}.lr=1e30", f"{name}.weight_decay=1"]
    if "first_lr" in registry.find_method(name).Params.model_fields:
        settings += [f"{name}.first_lr=0.01"]
    result = run_quickly(bench, feature_file(tmp_path / "f.npz"), name, *settings)
    assert "the training loss diverged" in result["flags"]
