"""The kernel launches in one time step of a batch on an H100, read from the compiled program.

This needs JAX's CUDA plugin but no GPU, and runs nothing: it shows what a GPU would be asked to do, not its speed.
"""

import argparse
import importlib.metadata
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
from jax.experimental import topologies

import nlcl_jax as nl

BATCH, CELLS = 1024, 4400
traffic = lambda a: nl.presets.traffic(-a, 0.0)
# name: the problem for a width, the scheme, the reach, and the most launches allowed
CASES = {
    "LaxFriedrichs, 18 weights": (nl.presets.local_limit, nl.LaxFriedrichs(), 0.004, 4),
    "LaxFriedrichs, 1100 weights": (nl.presets.local_limit, nl.LaxFriedrichs(), 0.25, 9),
    "Godunov, traffic": (traffic, nl.Godunov(), (-0.25, 0), 9),
    "Muscl, traffic": (traffic, nl.Muscl(), (-0.25, 0), 19),
}
# The H100 SXM, in the fields of XLA's GpuDeviceInfoProto.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_978_434_048,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "max_blocks_per_multiprocessor": 32,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "threads_per_block_limit": 1024,
    **{f"thread_dim_limit_{axis}": most for axis, most in zip("xyz", (1024, 1024, 64), strict=True)},
    **{f"block_dim_limit_{axis}": 2**bits - 1 for axis, bits in zip("xyz", (31, 16, 16), strict=True)},
    "cuda_compute_capability": "{ major: 9 }",
    # XLA's choices depend on these too, such as which launches may enter a CUDA graph.
    "driver_version": '"12.9.0"',
    "runtime_version": '"12.9.0"',
}
KERNELS = {"fusion", "custom-call", "fft", "copy", "sort"}
SHORT = 16  # a loop of at most this many trips is part of a step; any other runs over steps


@dataclass
class Instruction:
    operation: str
    callees: list[str]
    trips: int | None  # of a loop whose length is known
    inverse: bool  # whether it is an inverse FFT, which cuBLAS then scales in a launch of its own

    @property
    def over_steps(self) -> bool:
        return self.operation == "while" and (self.trips is None or self.trips > SHORT)


def parse(text: str) -> dict[str, list[Instruction]]:
    """The computations of an HLO module, by name."""
    module: dict[str, list[Instruction]] = {}
    for line in text.splitlines():
        if header := re.match(r"(?:ENTRY )?%([\w.-]+) .*\{$", line):
            current = module[header[1]] = []
        elif operation := re.match(r"\s+(?:ROOT )?%\S+ = .*? ([a-z][\w-]*)\(", line):
            called = re.findall(
                r"(?:body|to_apply|(?:true|false)_computation|branch_computations)=(%[\w.-]+|\{.*?\})", line
            )
            trips = re.search(r"known_trip_count\W+n\W+(\d+)", line)
            callees = re.findall(r"%([\w.-]+)", " ".join(called))
            current.append(
                Instruction(
                    operation[1],
                    callees,
                    int(trips[1]) if trips else None,
                    bool(re.search("fft_type=IR?FFT", line)),
                )
            )
    return module


def step_launches(module: dict[str, list[Instruction]]) -> int:
    """The launches in the heaviest of the innermost loops over steps. A branch counts as its heaviest side."""

    def within(name: str) -> Iterator[Instruction]:
        for instruction in module[name]:
            yield instruction
            for callee in instruction.callees:
                yield from within(callee)

    def count(name: str) -> int:
        return sum(
            1 + each.inverse
            if each.operation in KERNELS
            else (each.trips or 1) * max(map(count, each.callees), default=0)
            for each in module[name]
        )

    bodies = [each.callees[0] for instructions in module.values() for each in instructions if each.over_steps]
    return max(count(body) for body in bodies if not any(each.over_steps for each in within(body)))


def h100() -> jax.Device:
    fields = " ".join(f"{name}: {value}" for name, value in H100.items())
    config = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"'
    return topologies.get_topology_desc("h100", "cuda", target_config=config, topology="1x1x1").devices[0]


def compiled_text(device: jax.Device, problem: Callable[[Any], nl.Problem], scheme: Any, reach: Any) -> str:
    def final(a: jax.Array) -> jax.Array:
        return nl.solve(problem(a), scheme, [0.5], cells=CELLS, dt=2.5e-5, reach=reach).rho[-1]

    widths = jax.ShapeDtypeStruct((BATCH,), float, sharding=jax.sharding.make_single_device_sharding(device))
    return jax.jit(jax.vmap(final)).lower(widths).compile().as_text()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="fail if a count is over its limit")
    check = parser.parse_args().check
    plugins = importlib.metadata.entry_points(group="jax_plugins")
    if jax.__version_info__ < (0, 12) or not any("cuda" in plugin.name for plugin in plugins):
        print("skipped: needs JAX 0.12 and its CUDA plugin; `make launches PYTHON=python3.13` installs them")
        return
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    device, over = h100(), []
    print(f"{BATCH} runs of {CELLS} cells, float64, compiled for an H100 by JAX {jax.__version__}")
    print(f"\n{'':30}{'launches in a step':>19}{'limit':>7}")
    for name, (*case, limit) in CASES.items():
        launches = step_launches(parse(compiled_text(device, *case)))
        print(f"{name:30}{launches:19}{limit:7}", flush=True)
        over += [name] if launches > limit else []
    if check and over:
        raise SystemExit(f"too many launches: {'; '.join(over)}")


if __name__ == "__main__":
    main()
