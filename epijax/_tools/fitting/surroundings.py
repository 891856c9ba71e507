"""Keeping a compiled `predict` from going stale when a variable that it reads is given a new value."""

import dataclasses
import dis
import functools
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType
from typing import Any


@dataclasses.dataclass(frozen=True, eq=False)
class InItsSurroundings:
    """A function that equals another only while its global and enclosing variables are the same too."""

    function: Callable[..., Any]
    variables: tuple[Any, ...]

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "InItsSurroundings":
        return cls(function, tuple(_variables(function, set())))

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __hash__(self) -> int:
        return hash(self.function)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, InItsSurroundings)
            and self.function == other.function
            and len(self.variables) == len(other.variables)
            and all(map(_is_same, self.variables, other.variables))
        )


def _is_same(one: Any, other: Any) -> bool:
    return one is other or (type(one) is type(other) and isinstance(one, int | float | str) and one == other)


def _variables(function: Any, seen: set[Any]) -> Iterator[Any]:
    """What `function` reads from outside, and likewise for the functions of its module that it calls."""
    if not isinstance(function, FunctionType) or function in seen:
        return
    seen.add(function)
    read, written = _names(function.__code__)
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    for name in sorted(read - written):
        try:
            value = cells[name].cell_contents if name in cells else function.__globals__.get(name)
        except ValueError:  # not yet assigned
            continue
        yield value
        if isinstance(value, FunctionType) and value.__globals__ is function.__globals__:
            yield from _variables(value, seen)


@functools.lru_cache(maxsize=256)
def _names(code: CodeType) -> tuple[set[str], set[str]]:
    steps = list(dis.get_instructions(code))
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"} | set(code.co_freevars)
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for inner_read, inner_written in (_names(c) for c in code.co_consts if isinstance(c, CodeType)):
        read, written = read | inner_read, written | inner_written
    return read, written
