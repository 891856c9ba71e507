"""The `reproduce` command, and the two distancing papers through it."""

import sys
import types

import pandas as pd
import pytest
from typer.testing import CliRunner

import epijax as ej
from epijax._cli import app
from epijax._reproduce import Check, Erratum


def reproduce(*arguments):
    return CliRunner().invoke(app, ["reproduce", *map(str, arguments)], catch_exceptions=False)


@pytest.mark.parametrize(
    ("paper", "labels"), [("avery", ["1a", "1b", "2", "3a", "3b"]), ("toxvaerd", "23456789")]
)
def test_a_paper_reproduces_and_its_plots_are_redrawn(paper, labels, tmp_path):
    folder = tmp_path / "new" / "plots"
    result = reproduce(paper, "--out", folder)
    assert result.exit_code == 0 and "0 failing" in result.output and "known erratum" in result.output
    for label in labels:
        assert (folder / f"{paper}-figure-{label}.png").read_bytes().startswith(b"\x89PNG")
        table = pd.read_csv(folder / f"{paper}-figure-{label}.csv")
        assert len(table) > 100 and table.notna().all(axis=None)


def with_checks(monkeypatch, checks):
    paper = types.ModuleType("epijax._reproduce.avery")
    paper.CITATION, paper.checks = "A paper", checks
    monkeypatch.setitem(sys.modules, paper.__name__, paper)
    return reproduce("Avery")


@pytest.mark.parametrize(
    ("check", "verdict"),
    [
        (Check("share", "8.0%", 0.0804), "matches"),
        (Check("share", "8.0%", 0.0806), "FAILS"),
        (Check("share", "8%", 0.0801, tolerance=1e-5), "FAILS"),
        (Check("share", "0.08", float("nan")), "FAILS"),
        (Check("share", "rises", "falls"), "FAILS"),
        (Check("share", "0.8", 0.08, erratum=Erratum("0.08", "A zero is lost.")), "known erratum"),
        (Check("share", "0.8", 0.5, erratum=Erratum("0.08", "A zero is lost.")), "FAILS"),
    ],
)
def test_each_figure_gets_a_verdict_and_a_failure_exits_non_zero(monkeypatch, check, verdict):
    result = with_checks(monkeypatch, lambda: [check])
    assert result.output.splitlines()[2].endswith(verdict)
    assert result.exit_code == (verdict == "FAILS")


def test_a_failed_solve_keeps_the_figures_before_it(monkeypatch):
    def checks():
        yield Check("first", "1", 1.0)
        raise ej.SolveError("no luck")

    result = with_checks(monkeypatch, checks)
    assert result.exit_code == 1 and "1 matching" in result.output and "no luck" in result.output


def test_mistakes_are_named(tmp_path):
    with pytest.raises(ValueError, match="Did you mean 'avery'"):
        reproduce("avary")
    (tmp_path / "file").write_text("kept")
    with pytest.raises(ValueError, match="--out must be a folder"):
        reproduce("avery", "--out", tmp_path / "file")
