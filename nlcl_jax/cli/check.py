"""`nlcl check`."""

import platform
from importlib import metadata

import jax

from nlcl_jax.backend.device import default_device, device_name
from nlcl_jax.version import __version__

_ROW = "{:<9} {:<7} {:<10} {:>10} {:>15} {:>15}  {}"


def _versions() -> str:
    plugins = sorted(
        {plugin.dist.name for plugin in metadata.entry_points(group="jax_plugins") if plugin.dist}
    )
    libraries = [f"{name} {metadata.version(name)}" for name in ("jax", "jaxlib", *plugins, "numpy")]
    system = f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"
    return ", ".join([f"nlcl {__version__}", *libraries, system])


def _devices() -> list[jax.Device]:
    """The CPU, and after it the default device if that is another."""
    platforms = jax.config.values["jax_platforms"]
    if platforms and "cpu" not in platforms.split(","):  # JAX_PLATFORMS=cuda would hide the reference
        jax.config.update("jax_platforms", f"{platforms},cpu")
    device = default_device()
    return [device] if device.platform == "cpu" else [jax.local_devices(backend="cpu")[0], device]


def check() -> None:
    """Check this installation and its device, in about a minute.

    It runs a solve, a batch, a gradient, a sweep and a problem in the plane, in float64 and float32, on the
    default device and on the CPU. Each is compared with an exact solution, and with the CPU's result in
    float64. After a mismatch the exit code is 1.

    \b
    Example:
      nlcl check
    """
    from nlcl_jax.workflows.check import cases, outcomes

    print(_versions(), flush=True)  # a broken driver fails in the next line
    devices = _devices()
    print(f"device: {device_name()}")
    if len(devices) == 1:
        print("JAX sees only a CPU here, so only the CPU is checked. A GPU needs the extra cuda12 or cuda13.")
    print()
    print(
        _ROW.format(
            "case", "device", "precision", "from exact", "from reference", "cell updates/s", ""
        ).rstrip()
    )
    faults = []
    for case in cases():
        for one in outcomes(case, devices):
            where = one.case, one.device.platform, one.precision
            numbers = one.from_exact, one.from_reference, one.updates_per_second
            shown = ("-" if number is None else f"{number:.1e}" for number in numbers)
            print(_ROW.format(*where, *shown, "FAILED" if one.fault else "ok"), flush=True)
            faults += ["{} on the {} in {}: ".format(*where) + one.fault] if one.fault else []
    print(
        "\nDistances are relative, in L1. That from the exact solution is the grid's own error, and the reference"
        "\nis the CPU in float64. Speeds are those of a second call."
    )
    if faults:
        raise RuntimeError("\n  ".join([f"{len(faults)} check(s) failed:", *faults]))
    print("All checks passed.")
