"""The `epijax` command. Each subcommand has a module of its own."""

import sys

import typer

from epijax._cli import demo, fit, reproduce, solve, sweep
from epijax._cli.cache import use_compilation_cache
from epijax._core.status import SolveError

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (demo.demo, solve.solve, sweep.sweep, fit.fit, reproduce.reproduce):
    app.command()(command)


@app.callback()
def _epijax() -> None:
    """Equilibria, optima and their derivatives, for epidemics in which people choose."""
    use_compilation_cache()


def main() -> None:
    try:
        sys.exit(app(args=sys.argv[1:] or ["--help"], standalone_mode=False))
    except typer.TyperException as error:
        sys.exit(f"epijax: {getattr(error, 'format_message', error.__str__)()}")
    except (ValueError, SolveError, OSError, ModuleNotFoundError) as error:
        sys.exit(f"epijax: {error}")
