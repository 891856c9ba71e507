"""Keeping a compiled `predict` from going stale when something that it reads is given a new value.

Tracing it again at each call would be surer, but would take longer than a small fit.
"""

import dataclasses
import dis
import functools
from collections.abc import Callable, Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

# Containers that are larger than these count by identity alone.
_MOST_ITEMS, _MOST_BYTES, _DEEPEST = 256, 2**20, 4
_LIBRARIES = {"epijax", "equinox", "jax", "jaxlib", "logging", "numpy", "pandas", "scipy"}


@dataclasses.dataclass(frozen=True, eq=False)
class InItsSurroundings:
    """A function that equals another only while its global and enclosing variables are the same too."""

    function: Callable[..., Any]
    surroundings: tuple[Any, ...]

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "InItsSurroundings":
        return cls(function, tuple(_contents(function, set(), _DEEPEST)))

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __hash__(self) -> int:
        return hash(self.function)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, InItsSurroundings)
            and self.function == other.function
            and len(self.surroundings) == len(other.surroundings)
            and all(map(_is_same, self.surroundings, other.surroundings))
        )


def _is_same(one: Any, other: Any) -> bool:
    is_plain = isinstance(one, int | float | str | bytes)
    return one is other or (is_plain and type(one) is type(other) and one == other)


def _contents(value: Any, seen: set[int], depth: int) -> Iterator[Any]:
    """What `value` holds or reads, and so on inward."""
    if isinstance(value, np.ndarray):
        yield value.tobytes() if value.nbytes <= _MOST_BYTES else None
    elif id(value) not in seen and depth and _package(value) not in _LIBRARIES:
        seen.add(id(value))
        # What a function writes to, such as a log of its calls, would differ every time.
        writes = isinstance(value, FunctionType) and _changes_objects(value.__code__)
        for part in _parts(value):
            yield part
            if callable(part) or not writes:
                yield from _contents(part, seen, depth - (not callable(part)))


def _package(value: Any) -> str:
    owner = value if isinstance(value, FunctionType) else type(value)
    return (owner.__module__ or "").partition(".")[0]


def _parts(value: Any) -> list[Any]:
    if isinstance(value, FunctionType):
        return list(_variables(value))
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, Mapping | list | tuple):
        return (
            [] if len(value) > _MOST_ITEMS else list(value.values() if isinstance(value, Mapping) else value)
        )
    attributes = {} if isinstance(value, type | ModuleType) else getattr(value, "__dict__", {})
    return [part for name, part in attributes.items() if not name.startswith("_")]


def _variables(function: FunctionType) -> Iterator[Any]:
    read, written = _names(function.__code__)
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    for name in sorted(read - written):
        try:
            yield cells[name].cell_contents if name in cells else function.__globals__.get(name)
        except ValueError:  # not yet assigned
            continue


@functools.lru_cache(maxsize=256)
def _names(code: CodeType) -> tuple[set[str], set[str]]:
    steps = list(dis.get_instructions(code))
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"} | set(code.co_freevars)
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for inner_read, inner_written in (_names(c) for c in code.co_consts if isinstance(c, CodeType)):
        read, written = read | inner_read, written | inner_written
    return read, written


@functools.lru_cache(maxsize=256)
def _changes_objects(code: CodeType) -> bool:
    stores = any(step.opname in ("STORE_SUBSCR", "STORE_ATTR") for step in dis.get_instructions(code))
    return stores or not {"append", "extend", "update"}.isdisjoint(code.co_names)
