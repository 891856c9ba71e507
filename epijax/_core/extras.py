"""Importing what only an optional extra installs."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        hint = (
            f"{module} is missing: install epijax's {extra!r} extra, with pip install '.[{extra}]' in a clone"
        )
        raise ModuleNotFoundError(hint, name=module) from error
