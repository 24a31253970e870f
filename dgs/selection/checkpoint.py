"""What an unfinished selection has found so far, so that it can carry on after a lost worker or a killed driver."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False)
class SelectionCheckpoint:
    """Small values by name, as JSON holds them. They belong to one graph, model and set of constraints."""

    values: dict[str, Any] = field(default_factory=dict)
    on_change: Callable[[], None] = lambda: None

    def get(self, name: str, default: Any = None) -> Any:
        return self.values.get(name, default)

    def put(self, name: str, value: Any) -> None:
        if self.values.get(name) != value:
            self.values[name] = value
            self.on_change()
