"""Does a model in which people choose explain the United States in 2020 better than one in which they do not?

Both are fitted to weekly deaths and mobility from March to August, and judged on the next four weeks. The
folder named by EPIJAX_TEST_DATA must hold `nyt_us.csv` (The New York Times) and `mobility_us_oi_google.csv`
(Opportunity Insights Economic Tracker, from Google).
"""

import os
import warnings
from pathlib import Path

import numpy as np

import epijax as ej
from benchmarks.harness import report

POPULATION = 331e6
FIRST_WEEK, LAST_FITTED, LAST_HELD_OUT = "2020-03-14", "2020-08-29", "2020-09-26"

OBSERVER = ej.Observer(
    {
        "deaths": ej.Incidence("S", "I", rate=0.006 * POPULATION, delay=ej.distributions.Gamma(5, 4.6)),
        "mobility": ej.Prevalence("x", rate=-0.3, delay=3.0),  # a mean of the last seven days lags by three
    },
    start="2020-02-01",
    solve="equilibrium",
    horizon="2021-04-30",
)
MODEL = ej.models.DistancingSIR(beta=0.35, gamma=1 / 7, harm=30, i0=1e-6)
NOISE = {"deaths": ej.noise.NegativeBinomial(), "mobility": ej.noise.Gaussian()}
FREE = {
    "beta": (0.1, 1.5),
    "i0": (1e-12, 1e-2),
    "harm": (0.1, 1e4),
    "observer.deaths.rate": (1e-4 * POPULATION, 0.02 * POPULATION),
    "observer.mobility.rate": (-1, 0),
    "noise.deaths.dispersion": (0, 5),
}
# With no harm to avoid nobody distances, and the equilibrium is the plain SIR epidemic.
NO_BEHAVIOUR = {"harm": (0, 0), "observer.mobility.rate": (0, 0)}


def weekly_data(folder):
    with warnings.catch_warnings(action="ignore", category=ej.DataWarning):  # of corrections in 2021
        deaths = ej.read_series(folder / "nyt_us.csv", "deaths", cumulative=True)
    away = ej.read_series(folder / "mobility_us_oi_google.csv", "gps_away_from_home")
    weekly = {"deaths": deaths.resample("W-SAT").sum(), "mobility": away.resample("W-SAT").last()}
    return {name: series[FIRST_WEEK:LAST_HELD_OUT] for name, series in weekly.items()}


def report_errors(what, predicted, actual):
    deaths, mobility = (np.mean(abs(predicted[name] - actual[name])) for name in ("deaths", "mobility"))
    report(
        f"{what}: mean absolute error",
        f"{deaths:,.0f} deaths a week, {100 * mobility:.1f} points of mobility",
    )


def run():
    if "EPIJAX_TEST_DATA" not in os.environ:
        report("skipped", "EPIJAX_TEST_DATA is not set")
        return
    data = weekly_data(Path(os.environ["EPIJAX_TEST_DATA"]))
    fitted = {name: series[:LAST_FITTED] for name, series in data.items()}
    held_out = {name: series.to_numpy()[-4:] for name, series in data.items()}
    report(
        "held-out weeks, on average",
        f"{held_out['deaths'].mean():,.0f} deaths, mobility {held_out['mobility'].mean():.1%}",
    )
    for label, free in (("behaviour", FREE), ("no behaviour", FREE | NO_BEHAVIOUR)):
        fit = ej.fit(OBSERVER, MODEL, fitted, free, NOISE, starts=6)
        print(f"\n{label}: {fit}")
        report("infection fatality rate", f"{fit.estimates['observer.deaths.rate'] / POPULATION:.3%}")
        report_errors("fitted weeks", fit.predictions, {name: s.to_numpy() for name, s in fitted.items()})
        forecast = {name: frame[-4:] for name, frame in fit.forecast(LAST_HELD_OUT, draws=400).items()}
        report_errors(
            "held-out weeks", {name: frame.prediction for name, frame in forecast.items()}, held_out
        )
        inside = [
            np.sum((f.low <= held_out[name]) & (held_out[name] <= f.high)) for name, f in forecast.items()
        ]
        report("held-out weeks inside the 95% band", f"{inside[0]} of 4 for deaths, {inside[1]} for mobility")
    print()
    report_errors(
        "repeating the last fitted week", {name: s.iloc[-1] for name, s in fitted.items()}, held_out
    )
