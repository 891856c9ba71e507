"""One search for a solution, by Newton's method on all periods at once.

Far from a solution, each iteration rolls the states out from the start under the trial costates, so that they
are always a path that could happen, and then solves the linearised equations. The step is damped by
pseudo-transient continuation: the trial costates relax toward the true ones over a pseudo-time that lengthens
after each good roll-out. In a minimisation, a good roll-out is one that costs no more.

Near a solution the last linearisation serves again, which is the chord method. Linearising is about two
thirds of an iteration with four states, and more with many.

Sources: PETSc's manual page for `TSPSEUDO`, and the docstring of `optimistix.Chord`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from epijax._core.types import Flag, Index, Scalar
from epijax._numerics.boundary_value.problem import Rows
from epijax._numerics.control_flow.loops import repeat_while
from epijax._numerics.control_flow.trees import select
from epijax._numerics.difference_equations.linear import Linearisation, linear_solver
from epijax._numerics.difference_equations.problem import (
    DifferenceProblem,
    Evaluation,
    Trajectory,
    evaluated,
    padded,
    rolled_out,
)

# Pseudo-time steps: the search gives up below the first, and takes Newton's full step from the second.
_SHORTEST, NEWTON = 1e-6, 300.0
_TOO_SMALL_TO_JUDGE = 1e-3  # a full step whose gain in cost may be lost in rounding
_FORCING_TERM = 1e-6  # the relative residual of an inexact linear solve
# A chord step follows one below this size, if that was itself below this share of the step before it.
_CHORD_SIZE, _CHORD_CONTRACTION = 0.02, 0.05


class Strategy(NamedTuple):
    """The first pseudo-time step, its growth after each good roll-out, and the most iterations.

    Once full steps are smaller than `handover`, the states move by them too, and are not rolled out. If it
    is infinite, neither is a warm start.
    """

    pseudo_time: Scalar | float
    growth: Scalar | float
    most_steps: Scalar | float
    handover: Scalar | float


class Solution(NamedTuple):
    """The trajectory is the last that was tried, and the cost is that of the last good one."""

    trajectory: Trajectory
    cost: Scalar
    converged: Flag


class _Trial(NamedTuple):
    """The points to try next. Unless the step to them is full, its `size` and `contraction` are NaN."""

    points: Rows
    is_usable: Flag
    is_final: Flag
    size: Scalar
    contraction: Scalar


class _Iterate(NamedTuple):
    best: Evaluation
    tried: Trajectory
    pseudo_time: Scalar
    linear: Linearisation
    trial: _Trial
    converged: Flag
    steps: Index


def cost_noise(tolerance: Scalar) -> Scalar:
    """The share of a cost that may be rounding. A loss such as a - 1 - log(a) has many times its own."""
    return jnp.maximum(0.1 * tolerance, 100 * jnp.finfo(float).eps)


def search(
    problem: DifferenceProblem,
    start: Trajectory,
    strategy: Strategy,
    tolerance: Scalar,
    is_warm: Flag,
    *,
    minimise: bool,
) -> Solution:
    """A start that `is_warm` solves a problem near this one, and has controls for every period."""
    eps = jnp.finfo(start.points.dtype).eps
    # The last step is taken too, and leaves an error of about its square.
    small_enough = jnp.maximum(jnp.maximum(tolerance, 0.01 * jnp.sqrt(tolerance)), 0.1 * eps**0.5)

    def judge_trial(now: _Iterate) -> _Iterate:
        trial, is_first = now.trial, now.steps == 0
        is_near = jnp.where(is_first, is_warm & jnp.isinf(strategy.handover), trial.size < strategy.handover)
        rolls = ~is_near & ~trial.is_final
        tried = lax.cond(
            rolls,
            lambda guess: rolled_out(problem, guess, is_cold=is_first & ~is_warm, wanted=trial.is_usable),
            lambda guess: evaluated(problem, guess),
            Trajectory(trial.points, now.best.trajectory.controls),
        )
        is_good = trial.is_usable & jnp.isfinite(tried.cost) & jnp.all(jnp.isfinite(tried.residuals))
        if minimise:
            is_lower = tried.cost <= now.best.cost + cost_noise(tolerance) * abs(tried.cost)
            is_good &= is_lower | ~rolls | (trial.size < _TOO_SMALL_TO_JUDGE)
        # The last step may have crossed a kink, and then it leaves more than its square.
        is_solved = lambda: (
            problem.step_size(trial.points, tried.residuals, small_enough) <= small_enough / 10
        )
        longer = jnp.minimum(strategy.growth * now.pseudo_time, NEWTON)
        return now._replace(
            best=select(is_good, tried, now.best),
            tried=select(trial.is_usable, tried.trajectory, now.tried),
            pseudo_time=jnp.where(is_good, longer, now.pseudo_time / 4),
            converged=lax.cond(is_good & trial.is_final, is_solved, lambda: jnp.asarray(False)),
        )

    def newton_step(now: _Iterate) -> _Iterate:
        (along, residuals, cost), last, is_full = now.best, now.trial, now.pseudo_time >= NEWTON
        damping = jnp.where(is_full, 1.0, now.pseudo_time / (1 + now.pseudo_time))
        is_near = is_full & (last.size < _CHORD_SIZE) & ~(last.contraction > _CHORD_CONTRACTION)
        linear, is_chord = now.linear.along(problem, along, damping, may_keep=is_near | now.converged)

        def next_trial() -> _Trial:
            step = padded(linear.solve(-residuals), problem.periods)
            is_usable = jnp.all(jnp.isfinite(step)) & (linear.is_convex | (not minimise))
            size = problem.step_size(along.points, step, small_enough)
            size = jnp.where(is_usable & is_full, size, jnp.nan)
            # A chord step leaves an error of about its size times its contraction.
            is_accurate = ~is_chord | ~(size**2 / last.size > 10 * small_enough**2)
            is_final = (size <= small_enough) & is_accurate & jnp.isfinite(cost)
            points = problem.moved(along.points, damping * step, cautious=minimise)
            return _Trial(points, is_usable, is_final, size, contraction=size / last.size)

        trial = lax.cond(now.converged, lambda: last, next_trial)
        return now._replace(linear=linear, trial=trial, steps=now.steps + 1)

    def is_unfinished(now: _Iterate) -> Flag:
        has_hope = (now.pseudo_time > _SHORTEST) & (now.steps < strategy.most_steps + now.trial.is_final)
        return ~now.converged & ((has_hope & jnp.isfinite(now.best.cost)) | (now.steps == 0))

    infinity, unknown = (jnp.full((), value, dtype=float) for value in (jnp.inf, jnp.nan))
    first = _Iterate(
        best=Evaluation(start, jnp.zeros_like(start.points), infinity),
        tried=start,
        pseudo_time=jnp.minimum(strategy.pseudo_time, NEWTON),
        linear=linear_solver(problem, start, _FORCING_TERM),
        trial=_Trial(start.points, jnp.asarray(True), jnp.asarray(False), unknown, unknown),
        converged=jnp.asarray(False),
        steps=jnp.int32(0),
    )
    last = repeat_while(is_unfinished, lambda now: newton_step(judge_trial(now)), first)
    return Solution(last.tried, last.best.cost, last.converged)
