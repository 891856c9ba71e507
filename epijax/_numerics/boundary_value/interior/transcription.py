"""The equations of one interval: Hermite-Simpson collocation under straight controls, inside a barrier.

A minimisation's are the stationarity conditions of its discrete Lagrangian. Simpson's rule is exact for a
straight control times the state that it drives, so a singular arc does not chatter. In a game the costates
are collocated too, and the margins vanish at the interval's end and in the mean. Like Radau's rule, that
damps the ringing which a symmetric rule leaves after the start of a mixed phase.

An inequality g + s = e has a slack s, a multiplier y and an excess e, with s y = b and e = κ y. Both b and κ
shrink with μ. The excess lets a search start outside the constraints, and shows when none is inside.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from epijax._numerics.boundary_value.hermite_simpson import cubic, simpson_residual
from epijax._numerics.boundary_value.interior.problem import (
    ControlProblem,
    Local,
    Node,
    Scalar,
    at_points,
    horizon_of,
    is_wide,
)
from epijax._numerics.boundary_value.problem import States, across
from epijax._numerics.differentiation.rounded_kinks import Rounding

ByPoint = Float[Array, "3 inequalities"]
Forces = Callable[["Interval", "Terms"], ByPoint]
SIMPSON = np.array([1, 4, 1]) / 6
# A damping that holds a control still.
HELD = 1e30
# Above this μ constraints are softer still: a hundred times, at a search's start. A wave that breaks one is
# then flattened where it stands, and not put off past the horizon, which other starts try.
_FIRM_BARRIER, _SOFTENING = 1e-3, 4 / 3


class Terms(NamedTuple):
    """An interval's defects and cost, and what its three points give."""

    defects: Array
    cost: Scalar
    constraints: Float[Array, "3 constraints"]
    gaps: Float[Array, "3 kinks"]
    margins: Float[Array, "3 controls"] | None


class Damping(NamedTuple):
    """Levenberg and Marquardt's. With the controls `held`, a step finds only the states and costates."""

    amount: Array | float = 0.0
    held: Array | bool = False


class Interval(NamedTuple):
    """Costs are in units of `cost_scale`. If `is_solved`, its equations can be differentiated twice."""

    problem: ControlProblem
    start: Node
    end: Node
    barrier: Scalar
    cost_scale: Scalar
    is_solved: bool = False

    @property
    def width(self) -> Scalar:
        return self.end.time - self.start.time

    @property
    def horizon(self) -> Scalar:
        return horizon_of(self.problem)

    @property
    def kink_width(self) -> Scalar:
        return self.start.kink_width(self.barrier)

    @property
    def bounds(self) -> int:
        """How many of the inequalities are bounds. They come first."""
        return 2 * self.problem.counts.controls

    @property
    def masses(self) -> Float[Array, "3 1"]:
        return self.width * SIMPSON[:, None]

    @property
    def applies(self) -> Bool[Array, " inequalities"]:
        every = jnp.concatenate([*self.problem.has_bounds(), jnp.ones(self.problem.counts.constraints, bool)])
        return every & is_wide(self.problem, self.start.time, self.end.time)

    @property
    def is_constraint(self) -> np.ndarray:
        return np.arange(len(self.start.weights)) >= self.bounds

    @property
    def targets(self) -> Float[Array, " inequalities"]:
        """b, which each slack times its multiplier should be."""
        return self.barrier * self.start.weights

    @property
    def compliance(self) -> Float[Array, " inequalities"]:
        """κ, the excess for each unit of a multiplier."""
        softness = self.start.softness * jnp.maximum(1.0, self.barrier / _FIRM_BARRIER) ** _SOFTENING
        return self.is_constraint * (self.barrier * softness / self.start.share)

    def terms(self, *, with_costates: bool) -> Terms:
        start, end, problem, width = self.start, self.end, self.problem, self.width
        z0, z1 = (node.point if with_costates else node.states for node in (start, end))

        def local(t: Array, z: Array, controls: Array, slopes: Array) -> Local:
            rounding = Rounding(self.kink_width, *((None, slopes) if self.is_solved else (slopes,)))
            return problem.local(t, z, controls, rounding)

        first, last = (
            local(start.time, z0, start.controls[0], start.slopes[0]),
            local(end.time, z1, start.controls[1], start.slopes[2]),
        )
        z = cubic(0.5, width, z0, z1, first.slope, last.slope)
        middle = local(start.time + width / 2, z, at_points(start.controls)[1], start.slopes[1])
        defects = simpson_residual(width, z0, z1, first.slope, middle.slope, last.slope)
        if problem.has_impulses:
            inputs = across(z0, z1) if with_costates else jnp.append(z0, 0 * z0)
            defects -= problem.impulse(start.time, end.time, inputs)[: len(z0)]
        cost = width / 6 * (first.cost + 4 * middle.cost + last.cost) / self.cost_scale
        points = jax.tree.map(lambda *rows: jnp.stack(rows), *(at[2:] for at in (first, middle, last)))
        return Terms(defects, cost, *points)

    def inequalities(self, constraints: Array) -> ByPoint:
        controls = at_points(self.start.controls)
        return jnp.hstack([-controls, controls - 1, constraints])

    def violations(self, constraints: Array) -> ByPoint:
        """g + s - e. A bound's is zero, however small its slack is beside the rounding error of a control."""
        imbalance = self.inequalities(constraints) + self.start.slacks - self.start.excess
        return jnp.where(self.is_constraint & self.applies, imbalance, 0.0)

    def newton_multipliers(self, constraints: Array) -> tuple[ByPoint, ByPoint, ByPoint]:
        """After a step the multipliers are `level + stiffness Δg + drift Δlog μ`."""
        slacks, multipliers = self.start.slacks, self.start.multipliers
        stiffness = jnp.where(self.applies, 1 / (slacks / multipliers + self.compliance), 0.0)
        aim = self.targets / multipliers
        level = stiffness * (self.violations(constraints) + self.start.excess + aim)
        return level, stiffness, stiffness * (aim - self.compliance * multipliers)

    def merit(self, cost: Scalar, defects: States, constraints: Array) -> tuple[Scalar, Scalar]:
        """The cost with its barrier and its penalty, and how far the equations are from holding."""
        penalty = self.start.excess**2 / jnp.where(self.is_constraint, 2 * self.compliance, 1.0)
        extra = self.masses * (penalty - self.targets * jnp.log(self.start.slacks))
        infeasibility = jnp.sum(abs(defects) / self.problem.state_scale(self.start.states))
        infeasibility += jnp.sum(self.masses * self.start.share * abs(self.violations(constraints)))
        return cost + jnp.sum(jnp.where(self.applies, extra, 0.0)), infeasibility

    def moved(self, states: States, unknowns: Array, link: States) -> "Interval":
        """After changes in the first states, in the interval's own unknowns and in the next costates."""
        n, start, end = len(states), self.start, self.end
        controls = start.controls + unknowns[2 * n :].reshape(start.controls.shape)
        return self._replace(
            start=start._replace(
                states=start.states + states, costates=start.costates + unknowns[n : 2 * n], controls=controls
            ),
            end=end._replace(states=end.states + unknowns[:n], costates=end.costates + link),
        )

    def equations(
        self, damping: Damping, to_level: Array | float = 0.0, log_barrier: Array | float = 0.0
    ) -> tuple[Array, States, Terms]:
        """The residuals of the interval's unknowns, the costates at its start, and its terms.

        The inequalities' own unknowns are eliminated, in the derivatives: those in `to_level` and
        `log_barrier` move the multipliers as `newton_multipliers` says.
        """
        interval = self._replace(barrier=self.barrier * (1 + log_barrier))
        is_held = damping.held | ~is_wide(self.problem, self.start.time, self.end.time)
        amount = lax.stop_gradient(damping.amount * self.start.share)

        def forces(interval: Interval, terms: Terms) -> ByPoint:
            """The multipliers, with their derivatives in the inequalities and in the two parameters."""
            level, stiffness, drift = lax.stop_gradient(self.newton_multipliers(terms.constraints))
            now, change = self.start.multipliers, _change(interval.inequalities(terms.constraints))
            if self.is_solved:
                change += change**2 / self.start.slacks  # the next term of b / (s - change)
            moves = to_level * (level - now) + log_barrier * drift + stiffness * change
            return jnp.where(self.applies, now + jnp.where(damping.held, 0.0, moves), 0.0)

        if self.problem.minimise:
            return interval._stationarity(forces, is_held)
        return interval._indifference(forces, amount, is_held)

    def _stationarity(self, forces: Forces, is_held: Array) -> tuple[Array, States, Terms]:
        """A minimisation's equations: the gradient of the interval's Lagrangian. `condensing` damps them."""
        start, end = self.start, self.end

        def priced(first: States, last: States, controls: Array) -> tuple[tuple[Scalar, ByPoint], Terms]:
            there = self._replace(
                start=start._replace(states=first, controls=controls), end=end._replace(states=last)
            )
            terms = there.terms(with_costates=False)
            return (terms.cost - start.costates @ terms.defects, there.inequalities(terms.constraints)), terms

        _, pull_back, terms = jax.vjp(priced, start.states, end.states, start.controls, has_aux=True)
        costates, in_last, in_controls = pull_back((jnp.ones(()), self.masses * forces(self, terms)))
        in_last += end.costates
        in_controls += jnp.where(is_held, HELD, 0.0) * _change(start.controls)
        return jnp.hstack([terms.defects, -in_last, in_controls.ravel()]), costates, terms

    def _indifference(self, forces: Forces, damping: Scalar, is_held: Array) -> tuple[Array, States, Terms]:
        """A game's equations: each margin is balanced by the multipliers of its control's bounds."""
        terms = self.terms(with_costates=True)
        of_lower, of_upper = jnp.split(forces(self, terms)[:, : self.bounds], 2, axis=1)
        margins = terms.margins / self.cost_scale - of_lower + of_upper  # type: ignore[operator]
        # Simpson's mean, once the last margin vanishes.
        conditions = jnp.stack([(margins[0] + 4 * margins[1]) / 5, margins[2]])
        conditions += jnp.where(is_held, HELD, damping) * _change(self.start.controls)
        of_states, of_costates = jnp.split(terms.defects, 2)
        return jnp.hstack([of_states, -of_costates, conditions.ravel()]), self.start.costates, terms


def _change(x: Array) -> Array:
    """Zero, with the derivatives of `x`."""
    return x - lax.stop_gradient(x)


def end_cost(problem: ControlProblem, u: States, cost_scale: Scalar) -> Scalar:
    return problem.terminal(u)[1] / cost_scale


def end_costates(problem: ControlProblem, u: States, cost_scale: Scalar) -> States:
    return jax.grad(end_cost, 1)(problem, u, cost_scale) if problem.minimise else problem.terminal(u)[0]
