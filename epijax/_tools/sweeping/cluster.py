"""Running on a dask.distributed cluster.

Workers get the traced program as StableHLO, not the model and the function. So they need none of the user's
code, and it does not matter where a class was defined.
"""

import contextlib
import functools
import threading
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from epijax._core.extras import import_extra
from epijax._tools.sweeping import machine
from epijax._tools.sweeping.chunks import Arrays, chunk_function, compile_for, in_chunks, points_per_device
from epijax._tools.sweeping.program import Program

_compiling = threading.Lock()


class Cluster:
    def __init__(self, program: Program, client: Any) -> None:
        self.distributed = import_extra("distributed", "cluster")
        import_extra("flatbuffers", "cluster")  # with which JAX serialises a program
        if not isinstance(client, self.distributed.Client):
            raise ValueError(f"client must be a dask.distributed.Client, not {type(client).__name__}")
        self.program, self.client = program, client
        self.platform, self.memory = client.submit(_describe_worker, pure=False).result()

    @property
    def slots(self) -> int:
        return max(sum(self.client.nthreads().values()), 1)

    def chunk_size(self) -> int:
        return points_per_device(self.program, self.platform, self.memory)

    @contextlib.contextmanager
    def started(self, size: int, example: Arrays) -> Iterator[Callable[[Arrays], Any]]:
        """A function that takes points and returns a future of their outputs."""
        chunk = [jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype) for x in example]
        function = jax.jit(
            functools.partial(chunk_function(self.program, self.platform), self.program.shared)
        )
        exported = bytes(jax.export.export(function, platforms=[self.platform])(chunk).serialize())
        # A task rather than scattered data, so that the scheduler can make it again after losing a worker.
        sent = self.client.submit(bytes, exported, key=f"epijax-program-{uuid.uuid4().hex}")
        yield lambda points: self.client.submit(_run, sent, size, *points, pure=False)

    def finished(self, futures: Any) -> Any:
        return self.distributed.wait(list(futures), return_when="FIRST_COMPLETED").done


def _describe_worker() -> tuple[str, int]:
    return jax.export.default_export_platform(), machine.device_memory(jax.local_devices()[0])


def _run(serialised: bytes, size: int, *points: np.ndarray) -> Arrays:
    # The program fixes the precision, whatever this worker's own setting.
    with jax.enable_x64(True):
        with _compiling:
            compiled = _compile(serialised)
        return in_chunks(compiled, size, list(points))


@functools.lru_cache(maxsize=4)
def _compile(serialised: bytes) -> Any:
    exported = jax.export.deserialize(bytearray(serialised))
    chunk = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in exported.in_avals]
    return compile_for(exported.platforms[0], jax.jit(exported.call).lower(chunk))
