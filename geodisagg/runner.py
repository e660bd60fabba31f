"""Run many independent tasks, and show how far they are."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from rich.progress import Progress

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Runner:
    """Maps a function over tasks. Both must pickle, and a task carries all the data it needs."""

    progress: Progress | None = None

    def map(
        self, function: Callable[[Task], Outcome], tasks: Iterable[Task], label: str, total: int
    ) -> Iterator[Outcome]:
        """Yield the outcomes in the order of the tasks, which are consumed lazily."""
        outcomes = map(function, tasks)
        if self.progress is None:
            return outcomes
        return iter(self.progress.track(outcomes, total=total, description=label))


SERIAL = Runner()
