"""The `data.*` settings of a table."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from bench.dataset import DataParams
from bench.sources.tables.values import DecimalMark

AUTO = "auto"


def _split_at_commas(value: Any) -> Any:
    if isinstance(value, str):
        return [name.strip() for name in value.split(",") if name.strip()]
    return value


Names = Annotated[tuple[str, ...], BeforeValidator(_split_at_commas)]


class TableParams(DataParams):
    label: str = Field("y", min_length=1, description="column of classes")
    group: Names = Field(("a",), min_length=1, description="columns; groups are class × these")
    split: str | None = Field(AUTO, description="column of train, val, test; auto is `split`")
    split_seed: int = Field(0, ge=0, description="of the split drawn without a split column")
    image: str | None = Field(AUTO, description="column of image paths; auto is `filename`")
    text: Names = Field((), max_length=2, description="one column of text, or two")
    id: str | None = Field(AUTO, description="column that names the rows; auto is `id`")
    features: Names = Field((), description="feature columns; default all without another role")
    ignore: Names = Field((), description="columns that are not features")
    categorical: Names = Field((), description="feature columns to read as categories")
    encoding: str | None = Field(None, description="of a file that is not Unicode, as cp1252")
    decimal: DecimalMark | None = Field(None, description="decimal mark; default as the file shows")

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
        if sum(map(bool, (self.image not in (AUTO, None), self.text, self.features))) > 1:
            raise ValueError("give only one of data.image, data.text and data.features")
        return self
