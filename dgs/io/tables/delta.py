"""The live files of a Delta Lake table, from its transaction log (the Delta protocol's "action reconciliation")."""

import json
import re
from urllib.parse import unquote

from dgs.core.errors import InputError
from dgs.io import text
from dgs.io.paths import Location, list_files

_LOG = "_delta_log"


def is_table(folder: Location) -> bool:
    return (folder / _LOG).exists()


def live_parts(folder: Location, present: list[str]) -> list[str]:
    """Only a whole log of added and removed files is followed; anything else is refused."""
    commits = [file for file, _ in list_files(folder / _LOG) if re.search(rf"{_LOG}/\d{{20}}\.json$", file.path)]
    if not commits or [int(file.path[-25:-5]) for file in commits] != list(range(len(commits))):
        raise _refusal(folder, "whose log does not go back to its first version")
    live: set[str] = set()
    for commit in commits:
        try:
            actions = [json.loads(line) for line in text.read_bytes(commit).splitlines() if line.strip()]
            live -= {unquote(action["remove"]["path"]) for action in actions if action.get("remove")}
            live |= {unquote(action["add"]["path"]) for action in actions if action.get("add")}
            unread = any(map(_changes_rows_or_columns, actions))
        except (ValueError, KeyError, TypeError, AttributeError):
            raise _refusal(folder, f"whose log is damaged at {commit.name}") from None
        if unread:
            raise _refusal(folder, "with deletion vectors or mapped columns")
    if lost := live - set(present):
        raise _refusal(folder, f"that lacks its file {min(lost)}")
    return sorted(live)


def _changes_rows_or_columns(action: dict) -> bool:
    settings = (action.get("metaData") or {}).get("configuration") or {}
    mapped = settings.get("delta.columnMapping.mode", "none") != "none"
    return mapped or bool((action.get("add") or {}).get("deletionVector"))


def _refusal(folder: Location, cause: str) -> InputError:
    return InputError(f"{folder.name} is a Delta Lake table {cause}; export its rows as plain Parquet")
