"""How hosts meet, with JAX's side of it replaced. test_devices.py runs real ones."""

import signal
import socket

import jax
import pytest

import jaxstop as js
from jaxstop.studies.sweep import hosts


@pytest.fixture
def asked(monkeypatch):
    options = {}
    monkeypatch.delenv("JAX_COORDINATOR_BIND_ADDRESS", raising=False)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **given: options.update(given))
    monkeypatch.setattr(jax.config, "update", lambda name, value: None)
    return options


def test_the_coordinator_listens_only_where_told_and_flags_switch_detection_off(asked):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(js.InputError, match="another port"):
            hosts.meet(address, 2, 0, detect=False)
    hosts.meet(address, 2, 0, detect=False)
    assert asked == {
        "cluster_detection_method": "deactivate",
        "coordinator_bind_address": address,
        "local_device_ids": None,
    }
    hosts.meet(address, 2, 1, detect=True)
    assert asked["cluster_detection_method"] is None


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("localhost", 2, 0), "HOST:PORT"),
        (("localhost:99999", 2, 1), "HOST:PORT"),
        (("localhost:8476", 2, 2), "--host must be at most 1"),
        (("localhost:8476", 0, 0), "--hosts must be at least 1"),
    ],
)
def test_bad_flags_are_refused_before_any_waiting(asked, flags, message):
    with pytest.raises(js.InputError, match=message):
        hosts.meet(*flags, detect=False)
    assert not asked


def test_sigterm_is_taken_back_from_jax_but_not_from_the_program(monkeypatch):
    handlers = []
    monkeypatch.setattr(jax.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(signal, "signal", lambda number, handler: handlers.append(handler))
    for current in (print, signal.SIG_DFL):
        monkeypatch.setattr(signal, "getsignal", lambda number, current=current: current)
        hosts.end_at_sigterm()
    assert handlers == [signal.SIG_DFL]


@pytest.mark.parametrize(("tasks", "expected"), [("2", [0, 1, 2]), ("6", None)])
def test_a_task_that_has_a_node_to_itself_sees_all_its_gpus(tasks, expected, monkeypatch):
    cluster = {"SLURM_NTASKS": tasks, "SLURM_STEP_NUM_NODES": "2", "CUDA_VISIBLE_DEVICES": "1,2,3"}
    for name, value in cluster.items():
        monkeypatch.setenv(name, value)
    assert hosts._gpus_of_a_lone_task() == expected
