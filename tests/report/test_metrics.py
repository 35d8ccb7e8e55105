"""--metric, held to scikit-learn and fairlearn."""

import json
import shutil

import numpy as np
import pytest
from fairlearn import metrics as fair
from scipy import special
from sklearn import metrics as sk
from sklearn.calibration import calibration_curve

import bench as package
from bench.report.formulas import Lacking, Predictions
from bench.report.metrics import METRICS
from bench.support.files import read_arrays, write_arrays
from tests.conftest import ROOT
from tests.report.fake import Y, config
from tests.synthetic import feature_arrays


def expected(y, a, chances):
    """Every metric, from classes, attributes and probabilities."""
    said, labels, two = chances.argmax(axis=1), np.unique(y), chances.shape[1] == 2
    cells = [(y == label) & (a == value) for label in labels for value in np.unique(a)]
    by_group = [sk.accuracy_score(y[cell], said[cell]) for cell in cells if cell.any()]
    outcome, score = (y, chances[:, 1]) if two else (said == y, chances.max(axis=1))
    sizes = np.histogram(score, 10, (0, 1))[0]
    gaps = np.subtract(*calibration_curve(outcome, score, n_bins=10))

    def widest(difference):
        each = ((1 * (y == label), 1 * (said == label)) for label in labels[int(two) :])
        return max(difference(*own, sensitive_features=a) for own in each)

    return {
        "worst-group": min(by_group),
        "mean": sk.accuracy_score(y, said),
        "adjusted": np.mean(by_group),
        "balanced": sk.balanced_accuracy_score(y, said),
        "worst-class": sk.recall_score(y, said, average=None).min(),
        "precision": sk.precision_score(y, said, average="binary" if two else "macro"),
        "recall": sk.recall_score(y, said, average="binary" if two else "macro"),
        "macro-f1": sk.f1_score(y, said, average="macro"),
        "worst-f1": sk.f1_score(y, said, average=None).min(),
        "auroc": sk.roc_auc_score(y, score if two else chances, multi_class="ovr"),
        "ece": np.average(abs(gaps), weights=sizes[sizes > 0]),
        "demographic-parity": widest(fair.demographic_parity_difference),
        "equalised-odds": widest(fair.equalized_odds_difference),
    }


def sample(n_classes, n_attributes=3, n_rows=600):
    """Uneven classes, errors that depend on the attribute, and many tied scores."""
    rng = np.random.default_rng(n_classes)
    y, a = rng.integers(n_classes + 1, size=n_rows) % n_classes, rng.choice(n_attributes, n_rows)
    logits = rng.normal(size=(40, n_classes))[rng.integers(40, size=n_rows)]
    logits[np.arange(n_rows), y] += 1
    logits[:, 0] += 0.7 * a
    return y, a, special.softmax(logits, axis=1)


def value(name, y, groups, chances):
    odds = special.logit(chances)[:, int(chances.shape[1] == 2) :]
    run = Predictions(chances.argmax(axis=1), y, groups, chances.shape[1], None, odds)
    return METRICS[name].formula(run).metric()


@pytest.mark.parametrize("n_classes", [2, 4])
def test_every_metric_matches_the_libraries_however_groups_are_numbered(n_classes):
    y, a, chances = sample(n_classes)
    wanted = expected(y, a, chances)
    for ids in (3 * y + a, n_classes * a + y):
        groups = ids[:, None] == np.arange(3 * n_classes)
        assert {name: value(name, y, groups, chances) for name in METRICS} == pytest.approx(wanted)


def test_attributes_are_read_off_empty_shared_and_overlapping_groups_or_not_at_all():
    y, a, chances = sample(2)
    a[(y == 0) & (a == 0)] = 1
    said = chances.argmax(axis=1)
    parity = fair.demographic_parity_difference(y, said, sensitive_features=a)
    for groups in ((3 * y + a)[:, None] == np.arange(6), a[:, None] == np.arange(3)):
        assert value("demographic-parity", y, groups, chances) == pytest.approx(parity)

    identities = [a > 0, (a < 2) & (np.arange(len(a)) % 2 == 0)]  # as CivilComments has them
    groups = np.column_stack([own & (y == label) for own in identities for label in (0, 1)])
    gap = np.ptp([said[own].mean() for own in identities])
    assert value("demographic-parity", y, groups, chances) == pytest.approx(gap)

    for ids, reason in ((3 * y + a, "unequally many groups"), (y, "no two attributes")):
        with pytest.raises(Lacking, match=reason):
            value("equalised-odds", y, ids[:, None] == np.unique(ids), chances)


def test_a_class_without_test_rows_counts_for_nothing():
    y, a, chances = sample(4)
    y[y == 1] = 2
    groups, labels = (3 * y + a)[:, None] == np.arange(12), [0, 2, 3]
    f1 = sk.f1_score(y, chances.argmax(axis=1), labels=labels, average="macro")
    areas = [sk.roc_auc_score(y == label, chances[:, label]) for label in labels]
    found = [value(name, y, groups, chances) for name in ("macro-f1", "auroc")]
    assert found == pytest.approx([f1, np.mean(areas)])


def test_a_runs_table_matches_the_libraries(bench, features, rows):
    bench("run", "--methods", "balanced-head", "--datasets", features)
    arrays, head = feature_arrays(), np.load(bench.results()[0]["folder"] / "head.npz")
    chances = special.softmax(arrays["test_x"] @ head["weight"].T + head["bias"], axis=1)
    for name, wanted in expected(arrays["test_y"], arrays["test_g"] % 2, chances).items():
        (row,) = rows("table", "--metric", name)
        assert row[name.replace("-", "_")] == pytest.approx(wanted, abs=1e-6)
        assert f"{100 * wanted:.1f}" in bench("table", "--metric", name).stdout


@pytest.mark.parametrize("store", ["format-1", "release-0.1.0"])
def test_released_runs_give_all_but_what_needs_probabilities(bench, rows, store):
    shutil.copytree(ROOT / "tests/store" / store / "out", bench.out)
    for metric in METRICS.values():
        for row in (row for row in rows("table", "--metric", metric.name) if row["n_seeds"]):
            lacks = metric.name in ("auroc", "ece")
            assert (row[metric.key] is None) == lacks == ("earlier release" in row["notes"])
    assert "earlier release" in bench.refuses("compare", "--metric", "auroc")
    assert "earlier release" in bench.refuses("plot", "--metric", "ece")


def test_a_seed_that_lacks_the_metric_is_named_and_keeps_its_row_from_the_average(fake, rows):
    for dataset, seeds in (("a", (1, 2)), ("b", (1,))):
        fake.add(own := config(dataset=dataset), [80, 90])
        for seed in seeds:
            path = fake.store.folder(own, seed) / "predictions.npz"
            write_arrays(path, read_arrays(path) | {"test_log_odds": Y[:, None] - 0.5})
    whole, part = rows("table", "--metric", "auroc")
    assert (whole["auroc_by_seed"], part["auroc_by_seed"]) == ([1, 1], [1, None])
    assert "No test AUROC for seed 2" in part["notes"]
    assert (whole["complete"], part["complete"], part["row_average"]) == (True, False, None)


def test_where_lower_is_better_the_lowest_wins(bench, fake, rows):
    fake.add(config("gsr"), [90, 91, 92])
    fake.add(config("dfr"), [40, 42, 41])
    metric = ("--metric", "equalised-odds")
    text = bench("table", *metric).stdout
    assert "9.0 ± 1.0 *" in text and "59.0 ± 1.0\n" in text and "lowest within" in text
    (row,) = rows("compare", "gsr", "dfr", *metric)
    assert (row["a_equalised_odds"], row["difference"]) == pytest.approx((0.09, -0.5))
    assert (row["better"], row["higher"]) == ("GSR", "DFR")
    bench("report", *metric)
    assert "Equalised-odds difference, A minus B" in (bench.out / "report.html").read_text()


def test_the_mean_is_the_benchmarks_own(bench, fake, rows):
    for method, worst in (("gsr", 80), ("dfr", 50)):
        fake.add(config(method), [worst], mean_weights=[0.2, 0.5, 0.1, 0.2])
    assert rows("compare", "gsr", "dfr", "--metric", "mean")[0]["difference"] == pytest.approx(0.15)
    assert "weights groups by their share" in bench("table", "--metric", "mean").stdout


def test_python_takes_the_metric_and_a_wrong_name_is_refused(bench, fake):
    fake.add(config(), [80])
    (row,) = json.loads(package.table(bench.out, metric="adjusted").render("json"))["rows"]
    assert row["adjusted"] == pytest.approx(0.95)
    with pytest.raises(package.BenchError, match="Did you mean 'equalised-odds'"):
        package.table(bench.out, metric="equalized-odds")
    assert "macro-f1" in bench.refuses("table", "--metric", "f1")
