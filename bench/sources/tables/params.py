"""The `data.*` settings of a table."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from bench.dataset import DataParams
from bench.sources.tables.values import DecimalMark

AUTO = "auto"
MODEL_LABELLED = "model_labelled"  # the column that marks rows whose attribute a model gave


def _split_at_commas(value: Any) -> Any:
    if isinstance(value, str):
        return [name.strip() for name in value.split(",") if name.strip()]
    parts = value if isinstance(value, list | tuple) else [value]
    return [str(part) if type(part) in (int, float) else part for part in parts]


Names = Annotated[tuple[str, ...], BeforeValidator(_split_at_commas)]


class TableParams(DataParams):
    label: str = Field("y", min_length=1, description="The column of classes, as numbers or words.")
    group: Names = Field(
        ("a",),
        min_length=1,
        description="The attribute columns. A group is a class with one combination of their "
        "values.",
    )
    split: str | None = Field(
        AUTO,
        description="The column that says train, val or test. With auto it is `split`, if the "
        "table has that. With none, a split is drawn.",
    )
    split_seed: Annotated[int, Field(ge=0)] | Literal["run"] = Field(
        0,
        description="The seed of a split that is drawn at random. With run, each run's seed draws "
        "its own split.",
    )
    image: str | None = Field(
        AUTO,
        description="The column of image paths. With auto it is `filename`, if the table has "
        "that. With none, the table holds features.",
    )
    text: Names = Field(
        (), max_length=2, description="The column of text, or two columns for pairs of texts."
    )
    id: str | None = Field(
        AUTO,
        description="The column that names the rows in exports. With auto it is `id`, if the "
        "table has that.",
    )
    features: Names = Field(
        (),
        description="The feature columns, which may include an attribute. The default is every "
        "column without another role.",
    )
    ignore: Names = Field((), description="Columns that are not features.")
    categorical: Names = Field(
        (),
        description="Columns that are categories although they look like numbers, dates, scores "
        "or ids.",
    )
    encoding: str | None = Field(
        None, description="The encoding of a file that is not Unicode, as in cp1251."
    )
    decimal: DecimalMark | None = Field(
        None, description="The decimal mark, . or , for a file that does not show which it uses."
    )
    # These default to None, which a run's id leaves out.
    unit: str | None = Field(
        None, description="A column, such as a patient's id, whose rows must stay in one split."
    )
    threshold: Names | None = Field(
        None,
        min_length=1,
        description="Where to cut a score into 0 and 1, as in 0.5. To name columns, write "
        "toxicity:0.5,age:40.",
    )
    missing: Names | None = Field(
        None,
        description="The cells that mark a missing value, in place of NA, ? and the like, or "
        "none. Among numbers and dates, the usual markers always count.",
    )
    drop_incomplete: bool | None = Field(
        None, description="With true, rows that lack a class or an attribute are left out."
    )
    split_values: Names | None = Field(
        None,
        min_length=2,
        max_length=3,
        description="What the split column calls train, val and test, or train and test. Other "
        "rows are left out.",
    )
    date_format: str | None = Field(
        None, description="The format of dates that are not ISO dates, as in %d/%m/%Y."
    )
    header: bool | None = Field(
        None, description="With false, the file has no header, and its columns are numbered from 1."
    )
    columns: Names | None = Field(
        None, min_length=2, description="The column names of a file without a header."
    )
    sheet: str | None = Field(
        None, description="The sheet to read, if several sheets of a workbook hold a table."
    )
    embeddings: str | None = Field(
        None,
        description="A column of vectors, or a file with one row of features for each row of the "
        "table.",
    )
    image_suffix: str | None = Field(
        None, description="The suffix to add to image names, as in .jpg."
    )
    image_range: Annotated[tuple[float, float], BeforeValidator(_split_at_commas)] | None = Field(
        None,
        description="The values of black and of white in images deeper than 8 bits, as in 0,4096.",
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any], prefix: str) -> Self:
        # "none" would otherwise restore the usual markers.
        no_markers = {"missing": ()} if values.get("missing") == "none" else {}
        return super().parse({**values, **no_markers}, prefix)

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except LookupError:
            raise ValueError("name a text encoding, such as cp1252 or shift_jis") from None
        return name

    @model_validator(mode="after")
    def _one_kind_of_input(self) -> Self:
        inputs = self.image not in (AUTO, None), self.text, self.features, self.embeddings
        if sum(map(bool, inputs)) > 1:
            raise ValueError(
                "give only one of data.image, data.text, data.features, data.embeddings"
            )
        if self.header and self.columns:
            raise ValueError("data.columns is for a file without a header; drop data.header")
        if self.image_range and self.image_range[0] >= self.image_range[1]:
            raise ValueError("data.image_range must rise, as in 0,4096")
        return self
