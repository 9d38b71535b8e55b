import gc
import os
import signal

os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest
from hypothesis import settings
from jax._src import compiler

from nlcl_jax.backend.compiling import fast_compile_options

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_traceback_in_locations_limit", 0)  # pytest's deep stacks slow down lowering
gc.set_threshold(100_000, 50, 100)  # tracing makes many objects, and frequent collections slow it down
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def compilations():
    """A list that gains an entry for each program compiled during the test."""
    seen = []

    def listen(event, duration, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def default_signals(monkeypatch):
    """Signals as a program started from a terminal has them. A background job ignores some."""
    monkeypatch.setattr("multiprocessing.parent_process", lambda: None)
    usual = {signal.SIGINT: signal.default_int_handler}
    usual |= dict.fromkeys((signal.SIGTERM, signal.SIGHUP, signal.SIGUSR2), signal.SIG_DFL)
    before = {number: signal.signal(number, handler) for number, handler in usual.items()}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


def _fast_compile_options(*args, env_options_overrides=None, plain=compiler.get_compile_options, **kwargs):
    return plain(
        *args, env_options_overrides=fast_compile_options() | (env_options_overrides or {}), **kwargs
    )


@pytest.fixture(autouse=True)
def _quick_compilation(request, monkeypatch):
    """Small tests spend their time in the compiler, so only those marked `optimised` get its full effort."""
    optimised = "optimised" in request.keywords or bool(os.environ.get("NLCL_OPTIMISED"))
    jax.config.update("jax_disable_most_optimizations", not optimised)
    if not optimised and jax.default_backend() == "cpu":
        monkeypatch.setattr(compiler, "get_compile_options", _fast_compile_options)
