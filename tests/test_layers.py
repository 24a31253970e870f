import re
from pathlib import Path

import dgs

PACKAGE = Path(dgs.__file__).parent
PAGE = Path(__file__).parents[1] / "docs" / "architecture.md"


def test_folders_import_only_from_those_above():
    order = re.findall(r"^\| `([a-z]+)` \|", PAGE.read_text(), re.MULTILINE)
    assert set(order) == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    for depth, folder in enumerate(order):
        for path in (PACKAGE / folder).rglob("*.py"):
            imported = set(re.findall(r"^\s*(?:from|import) dgs\.(\w+)", path.read_text(), re.MULTILINE))
            assert imported <= set(order[: depth + 1]), path
