"""The dates at which a model jumps, which every solver must step to exactly and differentiate."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from epijax._engine.schedule import Schedule
from epijax._engine.system import System
from epijax._numerics.dependence import switch_times

_NUDGE = 1e-11


def switch_dates(system: System, policy: Callable[[Array], Array]) -> Array:
    """Every date at which the model, or `policy(t)`, compares `t` with a parameter, as a schedule does."""

    def everything(t: Array, free: Any) -> Any:
        state, actions = free
        return system.situation(t, state, actions, actions), system.bounds(t), policy(t)

    return switch_times(everything, (system.start, jnp.zeros((len(system.actions), *system.groups))))


def with_distinct_dates(tree: Any, ts: Array) -> Any:
    """`tree` with the dates of its step schedules nudged apart, by far less than any tolerance.

    Two jumps on one date would otherwise share one derivative.
    """
    nodes, structure = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, Schedule))
    steps = [k for k, node in enumerate(nodes) if isinstance(node, Schedule) and node.kind == "step"]
    unit = _NUDGE * lax.stop_gradient(jnp.maximum(abs(ts[0]), abs(ts[-1])))
    for order, k in enumerate(steps):
        times = nodes[k].times
        earlier_twins = jnp.arange(len(times)) - jnp.searchsorted(times, times, method="compare_all")
        nudged = times + unit * (1 + order + len(steps) * earlier_twins)
        nodes[k] = eqx.tree_at(lambda schedule: schedule.times, nodes[k], nudged)
    return jax.tree.unflatten(structure, nodes)
