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
    label: str = Field("y", min_length=1, description="column of classes")
    group: Names = Field(("a",), min_length=1, description="columns; groups are class × these")
    split: str | None = Field(AUTO, description="column of train, val, test; auto is `split`")
    split_seed: Annotated[int, Field(ge=0)] | Literal["run"] = Field(
        0, description="of the split drawn without a split column; run gives each seed its own"
    )
    image: str | None = Field(AUTO, description="column of image paths; auto is `filename`")
    text: Names = Field((), max_length=2, description="one column of text, or two")
    id: str | None = Field(AUTO, description="column that names the rows; auto is `id`")
    features: Names = Field((), description="feature columns; default all without another role")
    ignore: Names = Field((), description="columns that are not features")
    categorical: Names = Field((), description="feature columns to read as categories")
    encoding: str | None = Field(None, description="of a file that is not Unicode, as cp1252")
    decimal: DecimalMark | None = Field(None, description="decimal mark; default as the file shows")
    # These default to None, which a run's id leaves out.
    unit: str | None = Field(None, description="column, as of patients, whose rows stay together")
    threshold: Names | None = Field(
        None, min_length=1, description="makes scores 0 or 1: as 0.5, or by column, y:0.5,age:40"
    )
    missing: Names | None = Field(
        None, description="markers of a missing value; default NA, ?, ..."
    )
    drop_incomplete: bool | None = Field(
        None, description="leave out rows that lack a label or an attribute"
    )
    split_values: Names | None = Field(
        None, min_length=2, max_length=3, description="the split column's train, val and test"
    )
    date_format: str | None = Field(None, description="of dates that are not ISO, as %d/%m/%Y")
    header: bool | None = Field(None, description="false numbers the columns 1, 2, ...")
    columns: Names | None = Field(None, min_length=2, description="names, if there is no header")
    sheet: str | None = Field(None, description="of a workbook with several tables")
    embeddings: str | None = Field(
        None, description="a column of vectors, or a file with a row of features for each row"
    )
    image_suffix: str | None = Field(None, description="added to image names, as .jpg")
    image_range: Annotated[tuple[float, float], BeforeValidator(_split_at_commas)] | None = Field(
        None, description="black and white in images deeper than 8 bits, as 0,4096"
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
