"""The papers' published figures, computed afresh.

Each public module or package in this folder is one paper, named on the command line with `-` for `_`.
It defines

- `CITATION`, a string;
- `checks()`, which yields a `Check` for each number or claim that the paper prints;
- `plots()`, which yields a `Plot` for each of its pictures.
"""

import importlib
import pkgutil
from types import ModuleType

from epijax._core.names import unknown_name
from epijax._reproduce._check import Check, Erratum, Verdict
from epijax._reproduce._plot import Plot

__all__ = ["Check", "Erratum", "Plot", "Verdict", "load_paper", "paper_names"]


def paper_names() -> list[str]:
    modules = (module.name for module in pkgutil.iter_modules(__path__))
    return sorted(name.replace("_", "-") for name in modules if not name.startswith("_"))


def load_paper(name: str) -> ModuleType:
    spelling = name.strip().lower().replace("_", "-")
    if spelling not in paper_names():
        raise ValueError(unknown_name("paper", name, paper_names()))
    return importlib.import_module(f"{__name__}.{spelling.replace('-', '_')}")
