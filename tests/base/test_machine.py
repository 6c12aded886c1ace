import pytest

from jaxstop.base import machine

GROUPS = "sys/fs/cgroup"


@pytest.fixture
def pretend(tmp_path, monkeypatch):
    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        monkeypatch.setattr(machine, "_ROOT", tmp_path)
        monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(64), raising=False)

    return lay_out


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 64),
        ({f"{GROUPS}/cpu.max": "max 100000\n"}, 64),
        ({f"{GROUPS}/cpu.max": "250000 100000\n"}, 3),
        ({f"{GROUPS}/cpu.max": "10000 100000\n"}, 1),
        ({f"{GROUPS}/cpu/cpu.cfs_quota_us": "-1", f"{GROUPS}/cpu/cpu.cfs_period_us": "100"}, 64),
        ({f"{GROUPS}/cpu/cpu.cfs_quota_us": "400", f"{GROUPS}/cpu/cpu.cfs_period_us": "100"}, 4),
        (
            {
                "proc/self/cgroup": "0::/job/step\n",
                f"{GROUPS}/job/cpu.max": "200000 100000",
                f"{GROUPS}/job/step/cpu.max": "800000 100000",
            },
            2,
        ),
    ],
)
def test_cores_respect_a_quota(pretend, files, expected):
    pretend(files)
    assert machine.cores() == expected


def test_memory_respects_the_limit_of_a_job(pretend):
    limit = {f"{GROUPS}/memory/job/memory.limit_in_bytes": "5000\n"}
    pretend({"proc/self/cgroup": "4:memory:/job\n1:cpu,cpuacct:/\n", **limit})
    assert machine.memory_bytes() == 5000


def test_memory_is_what_ulimit_leaves(pretend):
    limits = (
        "Max data size  unlimited  unlimited  bytes\nMax address space  4096000  unlimited  bytes"
    )
    pretend({"proc/self/limits": limits, "proc/self/status": "VmSize:\t  3000 kB\nVmData:\t 9 kB"})
    assert machine.memory_bytes() == 1_024_000
    with pytest.raises(machine.InputError, match="at most 512 fit"):
        machine.check_fits("runs", 513, 1000)
