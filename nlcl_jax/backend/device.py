"""The device that JAX computes on."""

from typing import Any

import jax

from nlcl_jax.host.machine import cores, host_memory


def default_device() -> jax.Device:
    """The device on which JAX runs a computation unless told otherwise."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def device_name() -> str:
    """The default device in a few words, such as "cpu (8 cores)" or "gpu (NVIDIA H100)"."""
    device = default_device()
    detail = f"{cores()} core{'s' * (cores() > 1)}" if device.platform == "cpu" else device.device_kind
    return f"{device.platform} ({detail})"


def memory_bytes() -> int:
    """The memory of the default device: on a CPU, that of the host."""
    return int((default_device().memory_stats() or {}).get("bytes_limit") or host_memory())


def one_core_options() -> dict[str, Any]:
    """Compiler options for a time loop that has one core of a CPU, or one GPU, to itself.

    On a CPU, XLA splits large loops over all cores, which moves each array between their caches at every step.
    On a GPU, it launches kernels as one CUDA graph only if there are five or more, and a narrow step has fewer.
    """
    if (platform := default_device().platform) != "cpu":
        return {"xla_gpu_graph_min_graph_size": 2} if platform == "gpu" else {}
    return {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_prefer_vector_width": 512}
