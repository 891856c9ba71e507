"""Every process-wide setting that importing epijax changes. A user's own choice always wins.

- Float64 is turned on, because prevalence of 1e-12 and accuracy of 1e-6 need it.
  Set `JAX_ENABLE_X64` to decide for yourself.
- Before jaxlib 0.12, XLA is told to compile each CPU loop as one function instead of stepping through
  it operation by operation, which makes solves several times faster. It takes effect only if epijax is
  imported before JAX first computes. Set `EPIJAX_XLA_FLAGS=0` to leave `XLA_FLAGS` alone.
"""

import os

import jax

_BACKEND_OPTIONS = "--xla_backend_extra_options"
_WHOLE_LOOPS = f"{_BACKEND_OPTIONS}=xla_cpu_small_while_loop_byte_threshold=1000000000"


def configure() -> None:
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)

    flags = os.environ.get("XLA_FLAGS", "")
    allowed = os.environ.get("EPIJAX_XLA_FLAGS") != "0" and _BACKEND_OPTIONS not in flags
    if allowed and jax.__version_info__ < (0, 12):
        os.environ["XLA_FLAGS"] = f"{flags} {_WHOLE_LOOPS}".strip()


configure()
