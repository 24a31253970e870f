"""What an algorithm keeps on a block or on a process between two calls from the driver."""

from typing import Any, TypeVar

Value = TypeVar("Value")


class TypedState:
    """Holds at most one value of each class, so the module that defines a class owns its entry."""

    def __init__(self, *values: Any) -> None:
        self._values: dict[type, Any] = {type(value): value for value in values}

    def __getitem__(self, kind: type[Value]) -> Value:
        return self._values[kind]

    def __len__(self) -> int:
        return len(self._values)

    def get(self, kind: type[Value]) -> Value | None:
        return self._values.get(kind)

    def put(self, value: Value) -> Value:
        self._values[type(value)] = value
        return value

    def pop(self, kind: type[Value]) -> Value:
        return self._values.pop(kind)

    def discard(self, *kinds: type) -> None:
        for kind in kinds:
            self._values.pop(kind, None)

    def keep_only(self, *kinds: type) -> None:
        self._values = {kind: value for kind, value in self._values.items() if kind in kinds}

    def clear(self) -> None:
        self._values.clear()
