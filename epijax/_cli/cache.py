"""Keeping compiled solves between runs of a command."""

import os
from pathlib import Path

import jax


def use_compilation_cache() -> None:
    """Turn on JAX's persistent cache in the user's cache folder, unless they have chosen for themselves."""
    if (
        "JAX_COMPILATION_CACHE_DIR" in os.environ
        or jax.config.values["jax_compilation_cache_dir"] is not None
    ):
        return
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "epijax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code, so it is this user's alone
    except (OSError, RuntimeError):
        return  # no home, or a read-only one: the command works all the same
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
