"""MultiNLI (Williams et al., NAACL 2018), as split and grouped by Sagawa et al.

Their split was drawn without a seed, so only their csv has it. It has no text: its rows pair with
those of the jsonl files or the token caches by position, which the labels on both sides confirm.
"""

import json
import string
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

import numpy as np

from bench.data import Data
from bench.data.text import TextInputs
from bench.errors import BenchError
from bench.inputs import Inputs
from bench.sources.glue_cache import read_caches
from bench.sources.layout import first_file
from bench.sources.metadata import SUBPOPBENCH_COLUMNS, read_metadata
from bench.support import progress
from bench.support.arrays import IntArray
from bench.support.remote import Download, RemoteFile

from ._benchmark import BERT_RECIPE, Benchmark, without_minorities

_CLASSES = ("contradiction", "entailment", "neutral")  # not Hugging Face's order
_ORIGINAL, _SUBPOPBENCH = "metadata_random.csv", "metadata_multinli.csv"
# Text comes first, since it suits any encoder.
_INPUT_FILES = {
    "text": [f"multinli_1.0_{part}.jsonl" for part in ("train", "dev_matched", "dev_mismatched")],
    "tokens": [
        "cached_train_bert-base-uncased_128_mnli",
        "cached_dev_bert-base-uncased_128_mnli",
        "cached_dev_bert-base-uncased_128_mnli-mm",
    ],
}
_INPUT_FOLDERS = ("", "data", "multinli_1.0", "data/multinli_1.0", "glue_data/MNLI")
_NEGATIONS = frozenset({"nobody", "no", "never", "nothing"})
_NO_PUNCTUATION = str.maketrans("", "", string.punctuation)


class MultiNLI(Benchmark):
    """Contradiction, entailment or neutral, grouped by negation in the hypothesis."""

    name = "multinli"
    title = "MultiNLI"
    layouts = ("multinli/data", "multinli", "mnli_v1.0")
    classes = _CLASSES
    attributes = ("no negation", "negation")
    stage1 = BERT_RECIPE.updated(max_length=128)
    official_counts: ClassVar = {
        "train": (57498, 11158, 67376, 1521, 66630, 1992),
        "val": (22814, 4634, 26949, 613, 26655, 797),
        "test": (34597, 6655, 40496, 886, 39930, 1148),
    }
    download = Download(
        "multinli",
        (
            RemoteFile(
                _ORIGINAL,
                (
                    "https://raw.githubusercontent.com/kohpangwei/group_DRO/master/"
                    f"dataset_metadata/multinli/{_ORIGINAL}",
                ),
                "git-sha1:dd501d956c5a25f3ecb64ccc721ac1e085168357",
            ),
            RemoteFile(
                "multinli_1.0.zip",
                ("https://cims.nyu.edu/~sbowman/multinli/multinli_1.0.zip",),
                "sha256:049f507b9e36b1fcb756cfd5aeb3b7a0cfcb84bf023793652987f7e7e0957822",
            ),
        ),
    )

    def files(self) -> dict[str, Path]:
        metadata = self._metadata_file()
        beside = metadata.parent
        homes = [beside, beside.parent if beside.name == "data" else beside, *self.folders]
        folders = [home / folder for home in dict.fromkeys(homes) for folder in _INPUT_FOLDERS]
        for form, names in _INPUT_FILES.items():
            for folder in folders:
                if all((folder / name).is_file() for name in names):
                    return {"metadata": metadata, form: folder}
        text, tokens = (", ".join(names) for names in _INPUT_FILES.values())
        raise BenchError(
            f"{metadata} holds only labels. Put the text ({text}) or the token caches ({tokens}) "
            f"in {beside}: all three files of either."
        )

    def _metadata_file(self) -> Path:
        above = [self.root.parent] if self.root.name == "multinli" else []
        path = first_file(self.folders, _ORIGINAL)
        if path := path or first_file([*self.folders, *above], _SUBPOPBENCH):
            return path
        other = first_file(self.folders, "metadata_preset.csv")
        hint = f"{other} is another split. " if other else ""
        raise self.not_found(f"group_DRO's {_ORIGINAL}", hint)

    def read(self) -> Data:
        files = self.files()
        path, form = files["metadata"], "text" if "text" in files else "tokens"
        original = path.name == _ORIGINAL
        columns = ("split", "gold_label", "sentence2_has_negation")
        table = read_metadata(path, columns if original else SUBPOPBENCH_COLUMNS)
        y = table.codes("gold_label" if original else "y", len(_CLASSES))
        negation = table.codes("sentence2_has_negation" if original else "a", 2)

        paths = [files[form] / name for name in _INPUT_FILES[form]]
        inputs: Inputs
        inputs, labels = _read_pairs(paths) if form == "text" else read_caches(paths)
        if len(labels) != len(y):
            raise BenchError(
                f"{path} has {len(y):,} rows, but the files in {files[form]} have {len(labels):,} "
                "labelled pairs. They pair up by position; copy them all again."
            )
        rows: IntArray = np.arange(len(y))
        if not original:
            rows = table.codes("filename", len(y))
            inputs, labels = inputs.take(rows), labels[rows]
        if len(wrong := np.flatnonzero(labels != y)):
            raise BenchError(
                f"{path} and the files in {files[form]} disagree on {len(wrong):,} labels, first "
                f"on line {table.lines[wrong[0]]}. Rows must keep their published order, with "
                "0 contradiction, 1 entailment and 2 neutral; copy the files again."
            )
        if isinstance(inputs, TextInputs):
            found = np.array([_has_negation(hypothesis) for hypothesis in inputs.columns[1]])
            if differing := int((found != negation).sum()):
                progress.warn(
                    f"{self.label}: The negation column of {path} disagrees with the text in "
                    f"{differing:,} rows. The groups follow the column."
                )
        return self.by_class_and_attribute(inputs, y, negation, table.splits("split"), rows)


class MultiNLIMinus(MultiNLI):
    """MultiNLI, with no negated entailment or neutral pair in stage 1."""

    name = "multinli-minus"
    title = "MNLI-"
    preset = "multinli"

    def read(self) -> Data:
        return without_minorities(super().read(), (3, 5))


def _has_negation(sentence: str) -> bool:
    return not _NEGATIONS.isdisjoint(sentence.translate(_NO_PUNCTUATION).lower().split(" "))


def _read_pairs(paths: Sequence[Path]) -> tuple[TextInputs, IntArray]:
    premises, hypotheses, labels = [], [], []
    for path in paths:
        with path.open("rb") as file:
            for number, line in enumerate(file, 1):
                try:
                    # "-" marks a pair that the annotators did not agree on.
                    if line.strip() and (pair := json.loads(line))["gold_label"] != "-":
                        premise, hypothesis = pair["sentence1"], pair["sentence2"]
                        if not isinstance(premise, str) or not isinstance(hypothesis, str):
                            raise TypeError("a sentence is not text")
                        labels.append(_CLASSES.index(pair["gold_label"]))
                        premises.append(premise)
                        hypotheses.append(hypothesis)
                except (ValueError, KeyError, TypeError):
                    raise BenchError(
                        f"{path}, line {number} is not a MultiNLI pair: JSON with sentence1, "
                        "sentence2 and a gold_label in words. Copy the file again."
                    ) from None
    return TextInputs(premises, hypotheses), np.array(labels, np.int64)
