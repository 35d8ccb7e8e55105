"""Typed settings, and their conversion from the command line and TOML."""

from collections.abc import Mapping
from types import NoneType
from typing import Any, Self, get_args

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic.fields import FieldInfo
from pydantic.json_schema import SkipJsonSchema

from bench.errors import BenchError, unknown


class Params(BaseModel):
    """Subclasses list their settings as annotated fields, with a description for `list`."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, validate_default=True
    )

    @classmethod
    def settable(cls) -> dict[str, FieldInfo]:
        """The fields that are users' to set."""
        fields = cls.model_fields.items()
        return {key: field for key, field in fields if SkipJsonSchema() not in field.metadata}

    @classmethod
    def parse(cls, values: Mapping[str, Any], prefix: str) -> Self:
        """Check a user's values; `prefix` is how the user names this table of settings."""
        fields = cls.settable()
        cleaned = {}
        for key, value in values.items():
            if key not in fields:
                raise unknown("key", f"{prefix}.{key}", (f"{prefix}.{name}" for name in fields))
            optional = NoneType in get_args(fields[key].annotation)
            cleaned[key] = None if optional and value == "none" else value
        try:
            parsed = cls(**cleaned)
        except ValidationError as error:
            problem = error.errors()[0]
            reason = problem["msg"].removeprefix("Value error, ")
            if not problem["loc"]:
                raise BenchError(f"Invalid {prefix} settings: {reason}.") from None
            key = str(problem["loc"][0])
            raise BenchError(
                f"Invalid value {values.get(key)!r} for {prefix}.{key}: {reason}."
            ) from None
        for key, value in cleaned.items():
            if isinstance(value, bool) and not isinstance(getattr(parsed, key), bool):
                raise BenchError(f"Invalid value {value!r} for {prefix}.{key}: give a number.")
        return parsed

    def updated(self, **changes: Any) -> Self:
        return type(self)(**{**self.model_dump(), **changes})
