"""``[quantities.NAME]`` in a study file."""

from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, model_validator

from geodisagg.core.settings import Name
from geodisagg.totals.statistics import Statistics


def _as_list(given: object) -> object:
    return given if isinstance(given, list | tuple) else [given]


_Classes = Annotated[tuple[Name, ...], BeforeValidator(_as_list)]


class Amounts(Statistics):
    """A table shaped like one of areas, whose figures are in any `unit`.

    With `value` and no `class`, it has one figure for each zone.
    """

    holds_areas: ClassVar[bool] = False

    unit: str = ""

    @property
    def has_classes(self) -> bool:
        return bool(self.class_ or not self.value)


class Quantity(Amounts):
    """A published amount to place.

    Attributes
    ----------
    over
        The classes whose land it lies on: one list, or a list for each kind that the table names.
        Without it, each figure lies on its own class's land.
    earlier, validation
        Tables of the same quantity, in the same unit.
    """

    over: _Classes | dict[Name, _Classes] | None = Field(None, union_mode="left_to_right")
    earlier: Annotated[tuple[Amounts, ...], BeforeValidator(_as_list)] = ()
    validation: Annotated[tuple[Amounts, ...], BeforeValidator(_as_list)] = ()

    @model_validator(mode="before")
    @classmethod
    def _lend_unit(cls, given: Any) -> Any:
        if not isinstance(given, dict) or "unit" not in given:
            return given
        return given | {
            key: [
                {"unit": given["unit"]} | table if isinstance(table, dict) else table
                for table in _as_list(given[key] or [])  # type: ignore[attr-defined]
            ]
            for key in ("earlier", "validation")
            if key in given
        }

    @model_validator(mode="after")
    def _says_where_it_lies(self) -> Self:
        lists = self.over.values() if isinstance(self.over, dict) else [self.over]
        if self.over is not None and not (self.over and all(lists)):
            raise ValueError("`over` is empty. List the classes whose land it lies on.")
        if self.over is None and not self.has_classes:
            raise ValueError(
                "give `class`, the column of each figure's class, or `over`, the classes whose "
                "land all figures lie on."
            )
        for table in (*self.earlier, *self.validation):
            if table.unit != self.unit:
                raise ValueError(
                    f"one of its tables is in '{table.unit}', and it is in '{self.unit}'. "
                    "Give them all in one unit."
                )
        if self.sd or any(table.sd for table in (*self.earlier, *self.validation)):
            raise ValueError("amounts are met exactly, so they take no `sd`. Remove it.")
        return self
