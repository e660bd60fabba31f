"""What a run dropped, filled, relaxed or fell back on, kept as data."""

from typing import Literal, NamedTuple


class Note(NamedTuple):
    level: Literal["warning", "info"]
    stage: str
    text: str


class Notes(list[Note]):
    """The notes of one run. A warning is something the user should look into."""

    def warn(self, stage: str, text: str) -> None:
        self.append(Note("warning", stage, text))

    def info(self, stage: str, text: str) -> None:
        self.append(Note("info", stage, text))
