"""The solution itself, from `diffrax.diffeqsolve` with the step and the control of `steps`."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from epijax._core.status import Status, first_failure
from epijax._numerics.ode.problem import Leaves, Problem
from epijax._numerics.ode.steps import Control, Curve, take_step

_FINE = diffrax.RESULTS.successful


def traced_solve(
    inputs: Leaves, rebuild: Callable[[Leaves], Problem]
) -> Callable[[Leaves], tuple[Leaves, Array]]:
    """The solve as a function of the problem's arrays, traced once, with diffrax's host callbacks pruned."""
    closed = jax.make_jaxpr(lambda leaves: _solve(rebuild(leaves)))(inputs)
    pruned, _ = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)

    def solve(leaves: Leaves) -> tuple[Leaves, Array]:
        *outputs, code = jax.core.eval_jaxpr(pruned, closed.consts, *leaves)
        return outputs, code

    return solve


def _solve(problem: Problem) -> Leaves:
    ts, control, y0 = problem.ts, Control.of(problem), problem.initial()
    saveat = diffrax.SaveAt(ts=ts, controller_state=True)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: y),  # the solver takes the field from the problem
        _UnrolledTsit5(problem, control),
        ts[0],
        ts[-1],
        None,
        y0,
        saveat=saveat,
        stepsize_controller=(_Adaptive if problem.step is None else _Fixed)(problem, control),
        adjoint=_Unchecked(saveat),
        max_steps=problem.max_steps,
        throw=False,
    )
    _, ending = solution.controller_state
    code = first_failure(
        (problem.code == 0, problem.code),
        (ending == 0, ending),
        (solution.result == _FINE, Status.TOO_MANY_STEPS),
    )
    return [*(jnp.where(code == 0, leaf, jnp.nan) for leaf in solution.ys), code]


class _Unchecked(diffrax.AbstractAdjoint):
    """Loops over the report times as given: diffrax's own copy has been through a check on the host.

    It leaves finding the end to the controller, because a traced end is slow to compile.
    """

    saveat: diffrax.SaveAt

    def loop(self, **options: Any) -> Any:  # type: ignore[override]
        return diffrax.ForwardMode().loop(**options | {"saveat": self.saveat, "t1": math.inf})


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Array
    t1: Array
    curve: Curve

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Leaves:
        return self.curve.at(t0)


class _UnrolledTsit5(diffrax.AbstractSolver):
    """Diffrax's own `Tsit5` loops over its stages, which is several times slower to compile and to run."""

    problem: Problem
    control: Control

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = _Interpolation

    def init(self, *_: Any) -> None:  # type: ignore[override]
        return None

    def step(self, terms: Any, t0: Any, t1: Any, y0: Leaves, *_: Any) -> Any:  # type: ignore[override]
        step = take_step(self.problem, t0, t1, y0)
        return step.end, self.control.excess(t1 - t0, y0, step), {"curve": step.curve}, None, _FINE

    def func(self, terms: Any, t0: Any, y0: Leaves, args: Any) -> Leaves:
        return self.problem.field(t0, y0[: len(self.problem.start)])


class _Controller(diffrax.AbstractStepSizeController):
    """Its state is the length wished for and the status code so far."""

    problem: Problem
    control: Control

    def wrap(self, direction: Any) -> Any:
        return self

    def init(self, terms: Any, t0: Any, *_: Any) -> Any:  # type: ignore[override]
        wish = self.control.first_length() if self.problem.step is None else self.problem.step
        return self.reach(t0, wish), (wish, self.problem.code)

    def reach(self, t: Array, wish: Array) -> Array:
        stops = jnp.append(self.problem.breaks, self.problem.ts[-1])
        return jnp.minimum(t + wish, jnp.min(jnp.where(stops > t, stops, jnp.inf)))

    def onward(self, t: Array, can_go_on: Any = True) -> Array:
        """Where the next step starts. Infinity ends the solve."""
        return jnp.where(can_go_on & (self.problem.code == 0) & (t < self.problem.ts[-1]), t, jnp.inf)


class _Adaptive(_Controller):
    def adapt_step_size(self, t0: Any, t1: Any, *given: Any) -> Any:  # type: ignore[override]
        *_, excesses, _, (wish, _) = given
        accepted, wish, code = self.control.judge(t1 - t0, wish, excesses)
        t = self.onward(jnp.where(accepted, t1, t0), code == 0)
        return accepted, t, self.reach(t, wish), False, (wish, code), _FINE


class _Fixed(_Controller):
    """Time never depends on the state, so a whole batch moves in step and reports without scattering."""

    def adapt_step_size(self, t0: Any, t1: Any, *given: Any) -> Any:  # type: ignore[override]
        *_, excesses, _, (wish, code) = given
        accurate, _, _ = self.control.judge(t1 - t0, wish, excesses)
        code = first_failure((code == 0, code), (accurate, Status.INACCURATE))
        t = self.onward(t1)
        return True, t, self.reach(t, wish), False, (wish, code), _FINE
