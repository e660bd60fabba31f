"""The text of a study file with comments, which TOML libraries do not write."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from textwrap import wrap

_WIDTH = 100
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")


@dataclass
class Draft:
    """A study file in the making, what was recognised for it, and what it still needs."""

    folder: Path
    blocks: list[str] = field(default_factory=list)
    recognised: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    needed: list[str] = field(default_factory=list)

    def name(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()

    def add(self, table: str, comment: str, keys: Mapping[str, object], live: bool = True) -> None:
        """Add a table without its keys that are None; commented out, unless it is ``live``."""
        lines = [f"[{table}]"] if table else []
        lines += [
            f"{key} = {self._value(value)}" for key, value in keys.items() if value is not None
        ]
        remark = wrap(_UNPRINTABLE.sub("?", comment), _WIDTH - 2, break_on_hyphens=False)
        text = [f"# {line}" for line in remark] + [line if live else f"# {line}" for line in lines]
        self.blocks.append("\n".join(text))

    def text(self) -> str:
        return "\n\n".join(self.blocks) + "\n"

    def _value(self, value: object) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(self._value, value))}]"
        plain = self.name(value) if isinstance(value, Path) else value
        return _UNPRINTABLE.sub("?", json.dumps(plain, ensure_ascii=False))
