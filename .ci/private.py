"""Refuse any use of another module's private name in the package. Ruff's PLC2701 allows it within one package."""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1] / "cpr_nb"


def is_private(dotted_name: str) -> bool:
    return any(part.startswith("_") and not part.endswith("__") for part in dotted_name.split("."))


def foreign_names(source: str) -> Iterator[tuple[int, str]]:
    """The line and the name of each import, and of each attribute that is reached through an imported name."""
    nodes, imported = list(ast.walk(ast.parse(source))), set()
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = getattr(node, "module", None)
            for alias in node.names:
                imported.add(alias.asname or alias.name.partition(".")[0])
                yield node.lineno, f"{module}.{alias.name}" if module else alias.name
    for node in nodes:
        if isinstance(node, ast.Attribute):
            parts = ast.unparse(node).split(".")
            if parts[0] in imported and all(map(str.isidentifier, parts)):
                yield node.lineno, ".".join(parts)


if __name__ == "__main__":
    found = [
        f"{path.relative_to(PACKAGE.parent)}:{line}: {name}"
        for path in sorted(PACKAGE.rglob("*.py"))
        for line, name in foreign_names(path.read_text(encoding="utf-8"))
        if is_private(name)
    ]
    if found:
        sys.exit("\n".join([*found, "These are private to their modules. Name each plainly, in a `# | exporti` cell."]))
    print("No module uses another's private name.")
