"""Models as pytrees, schedules, and the errors that a mistaken declaration gets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import epijax as ej
from tests.checks import approx, central_difference
from tests.engine.declared import Distancing

TS = np.array([0.0, 50.0, 100.0])


def test_parameters_become_float_arrays_and_words_stay_structure():
    class Mixed(ej.Model):
        count: float = 1
        contacts: jax.Array = jnp.eye(2)
        sizes: tuple = (3, 1)
        rule: str = "plateau"
        shape: object = jnp.sqrt

    class Other(Mixed):
        count = 2

    assert [leaf.dtype for leaf in jax.tree.leaves(Mixed())] == [jnp.float64] * 3
    assert jax.jit(lambda model: model.shape(model.count * model.sizes[1]))(Other()) == np.sqrt(2)
    assert str(Other(rule="x")).startswith("Other(count=2, contacts=[[1, 0], [0, 1]], sizes=[3, 1], rule='x'")
    with pytest.raises(AttributeError):
        Mixed().count = 3


def test_a_dotted_name_reaches_inside():
    model = ej.models.SIR(lockdown=ej.Schedule([0, 10], [0, 0.5]))
    assert model.replace(**{"lockdown.values": [0.1, 0.2]}).lockdown(20) == 0.2
    assert model.lockdown(20) == 0.5


@pytest.mark.parametrize("kind", ["step", "linear", "smooth"])
def test_a_schedule_passes_through_its_points_and_integrates_exactly(kind):
    times, values = np.array([1.0, 4.0, 6.0]), np.array([2.0, -1.0, 3.0])
    schedule = ej.Schedule(times, values, kind)
    np.testing.assert_array_equal(schedule(np.array([-9, *times, 99])), [2, 2, -1, 3, 3])
    for start, end in [(-2, 9), (2, 5), (5, 1.5)]:
        expected = quad(jax.jit(schedule.__call__), start, end, points=times)[0]
        assert schedule.integral(start, end) == approx(expected)

    def area(times):
        return ej.Schedule(times, values, kind).integral(0, 5)

    np.testing.assert_allclose(jax.grad(area)(times), central_difference(area, times), atol=1e-8)
    by_group = ej.Schedule(times, np.outer(values, [1, 2]), kind)
    np.testing.assert_allclose(by_group.integral(0, 5), area(times) * np.array([1, 2]))


def test_power_cost_and_its_derivatives_at_zero():
    np.testing.assert_allclose(
        ej.PowerCost(3, 2.5)(np.array([-0.4, 0, 0.4])), np.array([1, 0, 1]) * 3 * 0.4**2.5 / 2.5
    )
    hessian = jax.jit(jax.hessian(lambda v: ej.PowerCost(v[1], v[2])(v[0])))(np.array([0, 3.0, 2]))
    np.testing.assert_allclose(hessian, np.diag([3, 0, 0]), atol=1e-14)


def declared(**members):
    return type("Mistaken", (Distancing,), members)()


MISTAKES = {
    r"beta must be in \[0, inf\), not -1": lambda: ej.models.SIR(beta=-1),
    "harm must be in .* not nan": lambda: Distancing(harm=np.nan),
    "'bta'. Did you mean 'beta'": lambda: Distancing().replace(bta=1),
    "'beta.values'": lambda: Distancing().replace(**{"beta.values": 1}),
    "gamma must be a number": lambda: Distancing(gamma="fast"),
    r"lockdown must be in \[0, 1\], not 2": lambda: ej.models.SIR(lockdown=ej.Schedule([0, 1], [0, 2])),
    "i0 must be in": lambda: ej.models.SIR(i0=5),
    "beta must be one number": lambda: ej.models.SIR(beta=[1, 2]).simulate(TS),
    "contacts has shape": lambda: ej.models.DistancingSIR(sizes=[1, 1], contacts=np.eye(3)).simulate(TS),
    "times must be sorted": lambda: ej.Schedule([2, 1], [0, 0]),
    "values has shape": lambda: ej.Schedule([1, 2], [0]),
    "kind 'cubic'": lambda: ej.Schedule([1, 2], [0, 0], "cubic"),
    "ts must be sorted": lambda: Distancing().simulate([0, 5, 3]),
    "ts must be finite": lambda: Distancing().equilibrium([0, np.nan]),
    "ts must list at least two": lambda: Distancing().planner(365),
    "tolerance must be": lambda: Distancing().planner(TS, tolerance=0),
    "bounds .* reversed": lambda: ej.Action(by="S", bounds=(1, 0)),
    "baseline 2 is outside": lambda: ej.Action(by="S", bounds=(0, 1), baseline=2),
    "action 'y'": lambda: Distancing().simulate(TS, {"y": 0.5}),
    r"actions\['x'\] must stay within": lambda: Distancing().simulate(TS, {"x": 1.5}),
    "compartment 'Q'": lambda: declared(actions={"x": ej.Action(by="Q")}).simulate(TS),
    "compartment 'E'": lambda: declared(initial=lambda self: {"E": 1.0}).simulate(TS),
    "compartment 'H'": lambda: declared(costs=lambda self, t, state, *_: {"I": state.H}).equilibrium(TS),
    "compartment 'D'": lambda: declared(rates=lambda *_: {("I", "D"): 1.0}).simulate(TS),
    "belongs in births": lambda: declared(rates=lambda *_: {(None, "S"): 1.0}).simulate(TS),
    "rates must return a dict": lambda: declared(rates=lambda *_: None).simulate(TS),
    r"costs\['I'\] has shape \(2,\)": lambda: Distancing(harm=[1, 2]).simulate(TS),
    "rate S -> I is negative .* negative parameters: beta": lambda: Distancing(beta=-0.3).simulate(TS),
    "rate I -> R is negative at t = 50": lambda: declared(
        rates=lambda self, t, *_: {("I", "R"): 0.1 - t / 400}
    ).simulate(TS),
    "discount must be in": lambda: Distancing(discount=-0.01).simulate(TS),
    "own.x enters what I faces": lambda: declared(
        rates=lambda self, t, state, own, crowd: {("S", "I"): state.I, ("I", "S"): 0.1 + own.x}
    ).steady_state(),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()
