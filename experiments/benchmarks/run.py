"""Run the benchmarks, each in a process of its own."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

BENCHMARKS = (
    *("release", "table", "limit", "local", "sweep", "gradient", "waiting", "systems", "plane", "kernels"),
    *("equations", "convolutions", "scaling", "sweep_scaling", "sweep_workers", "precision", "launches"),
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; default: all"
    )
    names = parser.parse_args().names or BENCHMARKS
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"no benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
    # Some benchmarks keep several processes, and each would otherwise claim most of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    failed = []
    for name in names:
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")]).returncode:
            failed.append(name)
    sys.exit(f"\nfailed: {', '.join(failed)}" if failed else 0)
