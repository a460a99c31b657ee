"""The memory that the guard takes to be free, on mock cgroup folders."""

import sys

import pytest
from support import run_python

from pyldfr._support import memory as _checks

V2 = {"job/memory.max": 1000, "job/memory.current": 700, "job/step/memory.max": "max"}
V1 = {"memory.limit_in_bytes": 1000, "memory.usage_in_bytes": 700}
V1["memory.stat"] = "inactive_file 1\ntotal_inactive_file 200"


@pytest.mark.parametrize(
    ("membership", "files", "free"),
    [
        ("0::/job/step", V2, 300),
        ("0::/job/step", V2 | {"job/memory.stat": "file 500\nactive_file 100\ninactive_file 250"}, 650),
        ("0::/job/step", V2 | {"job/step/memory.max": 200, "job/step/memory.current": 150}, 50),
        ("0::/job/step", V2 | {"job/memory.current": 1100}, 0),
        ("0::/mine", V2 | {"mine/memory.max": 5000}, 5000),
        ("0::/", {"memory.max": 1000, "memory.current": 400}, 600),
        ("5:cpu:/other\n4:memory:/job\n0::/", {f"memory/job/{k}": v for k, v in V1.items()}, 500),
        ("4:memory:/docker/abc", {f"memory/{k}": v for k, v in V1.items()}, 500),
    ],
)
def test_the_tightest_cgroup_less_what_is_in_use(membership, files, free, tmp_path, monkeypatch):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(_checks, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_checks, "_MEMBERSHIP", tmp_path / "membership")
    assert _checks._available_memory() == free


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_the_address_space_limit_less_what_is_mapped():
    code = """
        import resource, psutil
        from pyldfr._support.memory import _available_memory
        limit = psutil.Process().memory_info().vms + 10**8
        resource.setrlimit(resource.RLIMIT_AS, (limit, resource.getrlimit(resource.RLIMIT_AS)[1]))
        print(_available_memory())
    """
    assert float(run_python(code)) == pytest.approx(1e8, rel=0.1)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_file_that_slips_past_the_forecast_is_refused_too(tmp_path):
    (tmp_path / "v.csv").write_bytes(b"a,b\n" + b"1,2\n" * 10_000_000)
    code = f"""
        import resource, psutil, pyldfr
        limit = psutil.Process().memory_info().vms + 10**7
        resource.setrlimit(resource.RLIMIT_AS, (limit, resource.getrlimit(resource.RLIMIT_AS)[1]))
        try:
            pyldfr.read_visits({str(tmp_path / "v.csv")!r})
        except pyldfr.errors.TooLargeError as error:
            print(error)
    """
    assert "does not fit in the free memory" in run_python(code)
