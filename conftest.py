"""Fixtures for the tests and for the examples in docstrings."""

import gc
import json
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxstop.app.cli.app import run
from jaxstop.base.machine import mappings_used
from jaxstop.core.step import own_code

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Tracing makes millions of long-lived objects, which Python would search again and again.
gc.set_threshold(100_000, 20, 100)

SHARED = Path(__file__).resolve().parents[1] / "shared"


@pytest.fixture(scope="session", autouse=True)
def _strict_jax(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    cache = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    cache = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache)
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)
    jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True, scope="module")
def _room_for_compiled_programs():
    """One process compiles more programs than Linux lets it map at once."""
    if mappings_used() > 0.4:
        own_code.forget()
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def _doctests_write_in_their_own_folder(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("the real data sets are not redistributed; they belong in ../shared")
    return SHARED


@pytest.fixture
def command(capsys):
    """Runs the command in this process and returns its output: parsed, if it is JSON."""

    def call(*arguments, status=0):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            run([str(argument) for argument in arguments])
        output, call.errors = capsys.readouterr()
        assert ended.value.code == status, call.errors
        if status:
            assert not output
            return call.errors
        return json.loads(output, parse_constant=pytest.fail) if "--json" in arguments else output

    return call


@pytest.fixture
def compilations():
    """The names of the programs that JAX lowers while the test runs."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
