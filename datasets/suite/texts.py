"""The suite's texts."""

import csv
import html
import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from bench.support.remote import Download, github_file

from ._task import Task, capped, frame, read_csv, where

if TYPE_CHECKING:
    from pandas import DataFrame

_WOMEN = r"\b(?:wom[ae]n|girls?|females?|lady|ladies|wife|wives|she|her)\b"
_MIGRATION = r"migra|refugee|illegal|border|deport|asylum|wall"


class TextTask(Task):
    columns: ClassVar[dict[str, Any]] = {"text": "text"}


def _texts(rows: "DataFrame") -> "DataFrame":
    """A text counts once, so that none is in two splits."""
    rows = rows.assign(text=[" ".join(text.split()) for text in rows.text])
    plain = rows.text.map(str.casefold)
    return capped(rows[(plain != "") & ~plain.duplicated()].filter(["text", "y", "a", "unit"]))


def _mentions(rows: "DataFrame", pattern: str) -> list[bool]:
    return [bool(re.search(pattern, text, re.IGNORECASE | re.ASCII)) for text in rows.text]


class Edos(TextTask):
    """Whether a post is sexist, by whether it has a plain word for women."""

    name = "edos-women"
    title = "EDOS"
    download = Download(
        name,
        (
            github_file(
                "rewire-online/edos",
                "b1f1fbcca9d42de0395432ada8fcfb5c35f68c77",
                "data/edos_labelled_aggregated.csv",
                "607bdbb766e1803a28f0eb8fc21c14b6b9dfa20039f726ba6767438584b47f9b",
            ),
        ),
        "EDOS, by Kirk et al. (2023) and their annotators. CC0. It holds abusive language.",
    )

    @classmethod
    def rows(cls, folder: Path) -> "DataFrame":
        rows = read_csv(folder / "edos_labelled_aggregated.csv", y="label_sexist")
        return _texts(rows.assign(a=where(_mentions(rows, _WOMEN), "women", "other")))


class Tweets(TextTask):
    """Whether a tweet is hateful, offensive or neither, by its estimated dialect."""

    name = "tweets-dialect"
    title = "Tweets"
    _MODEL = "slanglab/twitteraae", "db4d6d126ca26b9bb9a70d7ce18bdd5833077523"
    download = Download(
        name,
        (
            github_file(
                "t-davidson/hate-speech-and-offensive-language",
                "cb50f7e9eb855a99abc51423bf40df0e26d6fe30",
                "data/labeled_data.csv",
                "fcb8bc7c68120ae4af04a5b9acd58585513ede11e1548ebf36a5c2040b6f6281",
            ),
            github_file(
                *_MODEL,
                "model/model_vocab.txt",
                "6ef8e0ed59ed13776ad015a7dc14a0dd26a24ce9f6906edf860dfe40bf679133",
            ),
            github_file(
                *_MODEL,
                "model/model_count_table.txt",
                "9907158995bea09301022050736bb91dda71bd577af9d3e643ae434d5c3fbf4e",
            ),
        ),
        "Tweets by Davidson et al. (2017) and their annotators, and word counts by Blodgett et "
        "al. (2016). Both MIT. The tweets hold slurs.",
    )

    @classmethod
    def rows(cls, folder: Path) -> "DataFrame":
        rows = read_csv(folder / "labeled_data.csv", y="class", text="tweet")
        counts = np.loadtxt(folder / "model_count_table.txt")  # the first dialect is AAE
        shares = (counts + 1) / counts.sum(axis=0)
        shares /= shares.sum(axis=1, keepdims=True)
        lines = (folder / "model_vocab.txt").read_bytes().decode().split("\n")[: len(counts)]
        places = {line.partition("\t")[2]: place for place, line in enumerate(lines)}

        def is_aae(text: str) -> bool:
            words = re.findall(r"[a-z']+", text.lower())
            known = [places[word] for word in words if word in places]
            return bool(known) and shares[known].sum(axis=0).argmax() == 0

        # Without names and links, a retweet repeats its original.
        rows["text"] = [re.sub(r"\bRT\b|@\w+:?|http\S+", "", html.unescape(t)) for t in rows.text]
        classes = rows.y.map({"0": "hateful", "1": "offensive", "2": "neither"})
        return _texts(rows.assign(y=classes, a=where(rows.text.map(is_aae), "AAE", "other")))


class Cebab(TextTask):
    """Whether a restaurant's review is good or bad, by what it says of the service."""

    name = "cebab-service"
    title = "CEBaB"
    download = Download(
        name,
        (
            github_file(
                "CEBaBing/CEBaB",
                "40e68518fe66a3b5e53b52741c5b180c8a096295",
                "CEBaB-v1.1.zip",
                "afe8ebcb5d18f33297512cd5c7e05f1590b82fb0683367042454c3eda7d5c6ae",
            ),
        ),
        "CEBaB 1.1, by Abraham et al. (2022) and their crowdworkers. CC BY 4.0.",
    )
    reads = tuple(f"CEBaB-v1.1/{part}.json" for part in ("train_inclusive", "dev", "test"))
    sha256 = "76ff859dcc8d3099584be321e429b38c1619c81f47bac4571152d5bf61f1d404"
    columns: ClassVar = {"text": "text", "unit": "unit"}  # a review and its edits

    @classmethod
    def rows(cls, folder: Path) -> "DataFrame":
        classes = {"1": "bad", "2": "bad", "4": "good", "5": "good"}
        reviews = [own for file in cls.reads for own in json.loads((folder / file).read_bytes())]
        rows = [
            (own["description"], classes[stars], f"{service.lower()} service", own["original_id"])
            for own in reviews
            if (stars := own["review_majority"]) in classes
            and (service := own["service_aspect_majority"]) in ("Positive", "Negative")
        ]
        return _texts(frame(rows, "text", "y", "a", "unit"))


class Hateval(TextTask):
    """Whether a tweet is hateful, by whether it has a word for migration."""

    name = "hateval-topic"
    title = "HatEval"
    download = Download(
        name,
        tuple(
            github_file(
                "cardiffnlp/tweeteval",
                "4fbd22cd78421f05b1ecdb4fc5725bc7a7bd8f66",
                f"datasets/hate/train_{file}.txt",
                sha256,
            )
            for file, sha256 in (
                ("text", "6572bb3a42143128a5dfa99af8debeb0668e637c34b2d1e3140dac47316fe2c2"),
                (
                    "labels",
                    "4e8fde025a453a25c94632794254131dedeac4e57228ad64157c41571cc88f71",
                ),
            )
        ),
        "HatEval, by Basile et al. (2019) and their annotators, as TweetEval has it (Barbieri et "
        "al., 2020). CC BY-NC 4.0. It holds slurs.",
    )

    @classmethod
    def rows(cls, folder: Path) -> "DataFrame":
        files = (folder / f"train_{part}.txt" for part in ("text", "labels"))
        lines = (file.read_bytes().decode().removesuffix("\n").split("\n") for file in files)
        rows = frame(list(zip(*lines, strict=True)), "text", "y")
        rows["y"] = where(rows.y == "1", "hateful", "not hateful")
        return _texts(rows.assign(a=where(_mentions(rows, _MIGRATION), "migration", "other")))


class Liar(TextTask):
    """Whether a politician's statement was rated at least half true, by party."""

    name = "liar-party"
    title = "LIAR"
    download = Download(
        name,
        tuple(
            github_file(
                "tfs4/liar_dataset", "b6f55d759d525f7150637fcdbc2c517d049408b7", file, sha256
            )
            for file, sha256 in (
                ("train.tsv", "23ef8cb7ff57b25c941100d0744039cebc595d65a67ea190f72b330a658d8c36"),
                ("valid.tsv", "8dd3d7ed1a11e78ed7df090c9eddb0f91147f895850c78d49dd7b4e88fd09a16"),
                ("test.tsv", "ee41e2c741e0019216952625145af8c4aa8c8d3057ec68284b134267bb845e6f"),
            )
        ),
        "LIAR, by Wang (2017), with PolitiFact's ratings. For research only. The copy is a third "
        "party's.",
    )
    columns: ClassVar = {"text": "text", "unit": "unit"}  # a speaker

    @classmethod
    def rows(cls, folder: Path) -> "DataFrame":
        texts = ((folder / file.name).read_bytes().decode() for file in cls.download.files)
        lines = (line for text in texts for line in text.split("\n") if line)
        true = ("half-true", "mostly-true", "true")
        rows = [
            (cells[2], "true" if cells[1] in true else "false", cells[7], cells[4])
            for cells in csv.reader(lines, delimiter="\t", quoting=csv.QUOTE_NONE)
            if cells[7] in ("democrat", "republican")
        ]
        return _texts(frame(rows, "text", "y", "a", "unit"))
