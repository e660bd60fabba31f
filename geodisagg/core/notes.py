"""What a run dropped, filled, relaxed or fell back on, kept as data."""

from collections.abc import Mapping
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


def dated_notes(by_year: Mapping[int | None, Notes]) -> Notes:
    """The notes of several years, each once. Those that only some years have start with these."""
    years: dict[Note, list[int | None]] = {}
    for year, notes in by_year.items():
        for note in dict.fromkeys(notes):
            years.setdefault(note, []).append(year)
    return Notes(
        note
        if len(own) == len(by_year)
        else note._replace(text=f"{', '.join(map(str, own))}: {note.text}")
        for note, own in years.items()
    )
