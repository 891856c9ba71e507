"""The `epijax` command. Each subcommand has a module of its own."""

import sys

import typer

from epijax._cli import demo, fit, reproduce, solve, sweep
from epijax._core.status import SolveError

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for command in (demo.demo, solve.solve, sweep.sweep, fit.fit, reproduce.reproduce):
    app.command()(command)


@app.callback()
def _epijax() -> None:
    """Equilibria, optima and their derivatives, for epidemics in which people choose."""


def main() -> None:
    try:
        app()
    except (ValueError, SolveError, OSError, ModuleNotFoundError) as error:
        sys.exit(f"epijax: {error}")
