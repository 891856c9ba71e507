"""Timing and reporting shared by every benchmark."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Race(NamedTuple):
    """Median warm seconds of a call to epijax and of one to its peer."""

    ours: float
    peer: float


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def warm_seconds(call: Callable[[], Any], repeats: int = 15) -> float:
    seconds(call)
    return statistics.median(seconds(call) for _ in range(repeats))


def race(ours: Callable[[], Any], peer: Callable[[], Any], rounds: int = 3, repeats: int = 5) -> Race:
    """Time both in alternating rounds, so that a drift in the machine's speed touches both alike."""
    times = [(warm_seconds(ours, repeats), warm_seconds(peer, repeats)) for _ in range(rounds)]
    return Race(*(statistics.median(side) for side in zip(*times, strict=True)))


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def duration(value: float) -> str:
    scale, unit = next(((s, u) for s, u in ((1, "s"), (1e-3, "ms")) if value >= s), (1e-6, "µs"))
    return f"{value / scale:.3g} {unit}"


def report(what: str, figure: str, met: bool | None = None) -> None:
    verdict = "" if met is None else "  [met]" if met else "  [NOT MET]"
    print(f"  {what:<58} {figure}{verdict}", flush=True)


def report_race(what: str, times: Race, target: float) -> None:
    ratio = times.peer / times.ours
    figure = f"{ratio:.3g}x ({duration(times.ours)} against {duration(times.peer)}; target {target:g}x)"
    report(what, figure, ratio >= target)
