"""Many SIR runs by other means: for each row of (beta, gamma), the daily peak and the final susceptibles."""

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy.integrate import odeint

I0, DAYS = 1e-4, 200
TS = np.arange(DAYS + 1.0)


def slopes(state, t, beta, gamma):
    S, I = state.tolist()  # plain floats are faster than NumPy's
    infections = beta * S * I
    return -infections, infections - gamma * I


def by_odeint(points, rtol):
    runs = (
        odeint(slopes, (1 - I0, I0), TS, tuple(p), rtol=rtol, atol=rtol * I0 / 10) for p in points.tolist()
    )
    return np.array([(run[:, 1].max(), run[-1, 0]) for run in runs])


@numba.njit(parallel=True, fastmath=True)
def by_numba(points, steps_a_day):
    outputs, h = np.empty((len(points), 2)), 1 / steps_a_day
    for k in numba.prange(len(points)):
        beta, gamma, S, I, peak = points[k, 0], points[k, 1], 1 - I0, I0, I0
        for _ in range(DAYS):
            for _ in range(steps_a_day):
                new1 = beta * S * I
                net1 = new1 - gamma * I
                I2 = I + h / 2 * net1
                new2 = beta * (S - h / 2 * new1) * I2
                net2 = new2 - gamma * I2
                I3 = I + h / 2 * net2
                new3 = beta * (S - h / 2 * new2) * I3
                net3 = new3 - gamma * I3
                I4 = I + h * net3
                new4 = beta * (S - h * new3) * I4
                net4 = new4 - gamma * I4
                S -= h / 6 * (new1 + 2 * (new2 + new3) + new4)
                I += h / 6 * (net1 + 2 * (net2 + net3) + net4)
            peak = max(peak, I)
        outputs[k, 0], outputs[k, 1] = peak, S
    return outputs


@jax.jit
def by_diffrax(points, rtol):
    def run(point):
        field = lambda t, y, p: (-p[0] * y[0] * y[1], (p[0] * y[0] - p[1]) * y[1])
        S, I = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            0.0,
            float(DAYS),
            1.0,
            (1 - I0, I0),
            point,
            saveat=diffrax.SaveAt(ts=TS),
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol * I0 / 10),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys
        return jnp.stack([I.max(), S[-1]])

    return jax.lax.map(run, points, batch_size=500 if jax.default_backend() == "cpu" else len(points))
