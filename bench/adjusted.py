"""A method and an adjustment, as one method whose runs are made from the first one's."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any, ClassVar

from bench.adjustment import Adjustment
from bench.errors import BenchError
from bench.joined import Joined, JoinedParams, joined_params, params_of
from bench.method import Budget, Method, Part


class Adjusted(Method):
    """Each key is PART.key, as a joined method's is."""

    Params: ClassVar[type[JoinedParams]]
    base: ClassVar[type[Method]]
    part: ClassVar[type[Adjustment]]

    def __init__(self, params: Any) -> None:
        super().__init__(params)
        self.adjustment = self.part(params_of(self.part, params.model_dump()))

    @classmethod
    def prefixed(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """From the keys of the base method to its own."""
        return {cls._prefix() + key: value for key, value in values.items()}

    @classmethod
    def of_base(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """From its own keys to those of the base method, without the adjustment's."""
        own = (key for key in values if not key.startswith(f"{cls.part.name}."))
        return {key.removeprefix(cls._prefix()): values[key] for key in own}

    @classmethod
    def _prefix(cls) -> str:
        return "" if issubclass(cls.base, Joined) else f"{cls.base.name}."

    @classmethod
    def recipe_keys(cls) -> dict[str, str]:
        return {key: cls._prefix() + own for key, own in cls.base.recipe_keys().items()}

    @classmethod
    def budget_over(cls, base: Budget) -> Budget:
        """An adjustment uses the validation groups whatever --select says."""
        return replace(base, val="fit" if base.val == "fit" else cls.part.budget.val)

    def idle_keys(self) -> Mapping[str, str]:
        values = self.of_base(self.params.model_dump())
        return self.prefixed(self.base(self.base.Params.parse(values, self.base.name)).idle_keys())


def base_method(method: type[Method]) -> type[Method]:
    return method.base if issubclass(method, Adjusted) else method


def parts_of(method: type[Method]) -> tuple[type[Part], ...]:
    """Whatever takes settings under its own name, beside the method itself."""
    if issubclass(method, Adjusted):
        return method.base, *parts_of(method.base), method.part
    return method.parts if issubclass(method, Joined) else ()


def code_of(method: type[Method]) -> dict[str, str] | None:
    """What identifies the code of those of its parts that are a user's file or class."""
    parts = (method, *parts_of(method))
    return {part.name: part._code_id for part in parts if part._code_id} or None


@cache
def adjust(base: type[Method], part: type[Adjustment]) -> type[Adjusted]:
    name = f"{base.name}+{part.name}"
    if issubclass(base, Adjusted):
        raise BenchError(
            f"{name} cannot work: a method takes one adjustment, and level includes threshold."
        )
    members = {
        "__doc__": f"{base.name}, and then {part.name} on its logits.",
        "name": name,
        "title": f"{base.title or base.name} + {part.title or part.name}",
        "note": base.note,
        "base": base,
        "part": part,
        "Params": joined_params(name, (*(parts_of(base) or [base]), part)),
        "version": base.version + part.version - 1,  # rises with either
    }
    cls: type[Adjusted] = type(name, (Adjusted,), members)
    cls.budget = cls.budget_over(base.budget)
    cls.sgd_keys = tuple(cls.prefixed(dict.fromkeys(base.sgd_keys)))
    cls.presets = {data: cls.prefixed(own) for data, own in base.presets.items()}
    cls.spaces = {data: cls.prefixed(own) for data, own in base.spaces.items()}
    return cls
