"""CivilComments-WILDS (Borkan et al., 2019; Koh et al., ICML 2021): is a comment toxic?"""

from pathlib import Path
from typing import ClassVar

import numpy as np

from bench.data import Data, Split
from bench.data.text import TextInputs
from bench.sources.layout import first_file
from bench.sources.metadata import read_metadata
from bench.support.remote import Download, RemoteFile, codalab

from ._benchmark import BERT_RECIPE, Benchmark, divide

_FILE = "all_data_with_identities.csv"
_LOOKALIKES = ("civilcomments_coarse.csv", "civilcomments_fine.csv", "all_data.csv")


class CivilComments(Benchmark):
    """Toxic or not, scored on 16 overlapping groups: eight identities × two classes."""

    name = "civilcomments"
    title = "CivilComments"
    layouts = ("civilcomments", "civilcomments_v1.0", "jigsaw/data")
    classes = ("non-toxic", "toxic")
    attributes = (
        *("male", "female", "LGBTQ", "christian"),
        *("muslim", "other_religions", "black", "white"),
    )
    stage1 = BERT_RECIPE.updated(max_length=300)
    official_rows: ClassVar = {"train": 269_038, "val": 45_180, "test": 133_782}
    official_counts: ClassVar = {
        "val": (
            *(4050, 715, 5120, 771, 1099, 358, 4166, 384),
            *(1598, 512, 824, 162, 1119, 533, 2015, 852),
        ),
        "test": (
            *(12092, 2203, 14179, 2270, 3210, 1216, 12101, 1260),
            *(5355, 1627, 2980, 520, 3335, 1537, 5723, 2246),
        ),
    }
    download = Download(
        "civilcomments",
        (RemoteFile("civilcomments.tar.gz", (codalab("0x8cd3de0634154aeaad2ee6eb96723c6e"),)),),
    )

    def files(self) -> dict[str, Path]:
        if path := first_file(self.folders, _FILE):
            return {"comments": path}
        other = first_file(self.folders, *_LOOKALIKES)
        hint = f"{other} is another benchmark, with other rows and groups. " if other else ""
        raise self.not_found(_FILE, hint)

    def read(self) -> Data:
        columns = ("comment_text", "split", "toxicity", "identity_any", *self.attributes)
        table = read_metadata(self.files()["comments"], columns)
        y = (table.fractions("toxicity") >= 0.5).astype(np.int64)
        # As in WILDS, an identity that nobody rated counts as absent.
        mentions = {name: table.fractions(name, empty=0) >= 0.5 for name in columns[3:]}
        pairs = [(identity, label) for identity in self.attributes for label in (0, 1)]
        rows = Split(
            TextInputs(table.columns["comment_text"]),
            y,
            groups=np.column_stack([mentions[name] & (y == label) for name, label in pairs]),
            train_groups=2 * y + mentions["identity_any"],
            ids=np.arange(len(y)),
        )
        return Data(
            *divide(rows, table.splits("split")),
            class_names=self.classes,
            group_names=tuple(f"{self.classes[label]}, {name}" for name, label in pairs),
            train_group_names=tuple(
                f"{label}, {which} identity" for label in self.classes for which in ("no", "any")
            ),
        )
