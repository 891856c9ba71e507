"""Run each named benchmark, or all, in a process of its own, so that compile time and memory are its own."""

import importlib
import os
import platform
import subprocess
import sys
from pathlib import Path

NAMES = sorted(file.stem.removeprefix("bench_") for file in Path(__file__).parent.glob("bench_*.py"))


def run_here(name: str) -> None:
    benchmark = importlib.import_module(f"benchmarks.bench_{name}")

    import jax

    from benchmarks.harness import peak_megabytes, report

    machine = f"{jax.default_backend()}, {os.cpu_count()} {platform.machine()} cores"
    print(f"{name} (jax {jax.__version__}, {machine})")
    benchmark.run()
    report("peak memory of the process, peers included", f"{peak_megabytes():.0f} MB")


def main(names: list[str]) -> None:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"unknown benchmark {', '.join(unknown)}. Choose from: {', '.join(NAMES)}")
    if len(names) == 1:
        run_here(names[0])
    else:
        sys.exit(max(subprocess.call([sys.executable, "-m", "benchmarks", name]) for name in names or NAMES))


if __name__ == "__main__":
    main(sys.argv[1:])
