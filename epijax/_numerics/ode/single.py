"""One solution, from `diffrax.diffeqsolve` with the step and the control of `steps`."""

import math
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from epijax._core.status import Status, first_failure
from epijax._numerics.ode.problem import Leaves, Problem
from epijax._numerics.ode.steps import Control, Curve, Pace, take_step

_FINE = diffrax.RESULTS.successful


def solve(problem: Problem) -> tuple[Leaves, Array]:
    # Pruning removes diffrax's checks on the host, even where JAX would not: inside another loop.
    closed = jax.make_jaxpr(_solve)(problem)
    pruned, _ = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)
    *rows, code = jax.core.eval_jaxpr(pruned, closed.consts, *jax.tree.leaves(problem))
    return rows, code


def _solve(problem: Problem) -> Leaves:
    ts, control, y0 = problem.ts, Control.of(problem), problem.initial()
    saveat = diffrax.SaveAt(ts=ts, controller_state=True)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: y),  # the solver takes the field from the problem
        _LeanTsit5(problem, control),
        ts[0],
        ts[-1],
        None,
        y0,
        saveat=saveat,
        stepsize_controller=_Controller(problem, control),
        adjoint=_Unchecked(saveat),
        max_steps=problem.max_steps,
        throw=False,
    )
    ending = solution.controller_state.code
    code = first_failure(
        (problem.code == 0, problem.code),
        (ending == 0, ending),
        (solution.result == _FINE, Status.TOO_MANY_STEPS),
    )
    return [*solution.ys, code]


class _Unchecked(diffrax.AbstractAdjoint):
    """Loops over the report times as given: diffrax's own copy has been through a check on the host.

    It leaves finding the end to the controller, because a traced end is slow to compile.
    """

    saveat: diffrax.SaveAt

    def loop(self, **options: Any) -> Any:
        return diffrax.ForwardMode().loop(**options | {"saveat": self.saveat, "t1": math.inf})


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Array  # type: ignore[misc]
    t1: Array  # type: ignore[misc]
    curve: Curve

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Leaves:
        return self.curve.at(t0)


class _LeanTsit5(diffrax.AbstractSolver):
    """Takes the very steps that the derivatives take, and gives the controller errors already scaled."""

    problem: Problem
    control: Control

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = _Interpolation

    def init(self, *_: Any) -> None:
        return None

    def step(self, terms: Any, t0: Any, t1: Any, y0: Leaves, *_: Any) -> Any:
        step = take_step(self.problem, t0, t1, y0)
        return step.end, self.control.excess(t1 - t0, y0, step), {"curve": step.curve}, None, _FINE

    def func(self, terms: Any, t0: Any, y0: Leaves, args: Any) -> Leaves:
        return self.problem.slopes(t0, y0[: self.problem.state_count])


class _Controller(diffrax.AbstractStepSizeController):
    problem: Problem
    control: Control

    def wrap(self, direction: Any) -> Any:
        return self

    def init(self, terms: Any, t0: Any, *_: Any) -> Any:
        pace = self.control.first_pace()
        return self._reach(t0, pace), pace

    def adapt_step_size(self, t0: Any, t1: Any, *given: Any) -> Any:
        *_, excesses, _, pace = given
        accepted, pace = self.control.judge(t1 - t0, pace, excesses)
        t = jnp.where(accepted, t1, t0)
        goes_on = (self.problem.code == 0) & self.control.can_go_on(pace) & (t < self.problem.ts[-1])
        t = jnp.where(goes_on, t, jnp.inf)
        return accepted, t, self._reach(t, pace), False, pace, _FINE

    def _reach(self, t: Array, pace: Pace) -> Array:
        stops = jnp.append(self.problem.breaks, self.problem.ts[-1])
        return jnp.minimum(t + pace.wish, jnp.min(jnp.where(stops > t, stops, jnp.inf)))
