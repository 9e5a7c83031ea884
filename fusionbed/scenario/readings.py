"""The `[readings]` table: a recorded log in place of the emulated plant."""

from typing import Annotated, TypeAlias

from pydantic import Strict

from ..model.parts import Table

Column: TypeAlias = str | Annotated[int, Strict()]


class Readings(Table):
    file: str
