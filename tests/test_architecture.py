import ast
import re
from pathlib import Path

CHECKOUT = Path(__file__).parents[1]


def test_imports_follow_the_documented_order():
    page = (CHECKOUT / "docs" / "develop" / "architecture.md").read_text(encoding="utf-8")
    order = re.findall(r"`(\w+)`", "".join(re.findall(r"(?m)^\| (`.*?) \|", page)))
    modules = {}
    for file in (CHECKOUT / "geodisagg").rglob("*.py"):
        name = file.relative_to(CHECKOUT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("geodisagg"):
                for alias in node.names:
                    imported = f"{node.module}.{alias.name}".split(".")[1]
                    modules.setdefault(name, set()).add(imported)
    for name in modules.keys() - {"__init__", "__main__"}:
        assert modules[name] - {"__version__"} <= set(order[: order.index(name) + 1]), name
