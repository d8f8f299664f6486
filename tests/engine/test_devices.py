import signal
import socket
from pathlib import Path

import numpy as np
import pytest

from tests.support import finished, python

PROGRAM = Path(__file__).with_name("program.py")


def results(process, file):
    code, _, err = finished(process)
    assert code == 0, err
    return dict(np.load(file))


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    file = tmp_path_factory.mktemp("alone") / "results.npz"
    return results(python(PROGRAM, "compute", file), file)


def assert_same(found, expected):
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-9, atol=1e-14, err_msg=name)


def two_hosts(task, folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return [python(PROGRAM, task, folder / f"{rank}.npz", port, rank) for rank in (0, 1)]


def test_devices_and_hosts_give_the_same_members_and_summaries(alone, tmp_path):
    assert (alone.pop("devices"), alone["count"]) == (1, 1001)
    np.testing.assert_allclose(alone["mean"], alone["ys"].mean(0), rtol=1e-12)
    for devices in 2, 4:
        file = tmp_path / f"{devices} devices.npz"
        found = results(python(PROGRAM, "compute", file, JAX_NUM_CPU_DEVICES=str(devices)), file)
        assert found["devices"] == devices
        assert_same(found, alone)
    hosts = two_hosts("compute", tmp_path)
    try:
        for rank, process in enumerate(hosts):
            found = results(process, tmp_path / f"{rank}.npz")
            assert found["devices"] == 2
            assert_same(found, alone)
    finally:
        for process in hosts:
            process.kill()


def wait_for_progress(process):
    while (character := process.stderr.read(1)) != "%":
        assert character, "the run ended before it showed a bar"


def test_when_a_host_dies_the_other_fails_and_reports_nothing(tmp_path):
    survivor, victim = two_hosts("endless", tmp_path)
    try:
        wait_for_progress(victim)
    finally:
        victim.kill()
        victim.communicate()
        code, _, _ = finished(survivor, timeout=200)
    assert code != 0 and not (tmp_path / "0.npz").exists()


def test_ctrl_c_stops_a_run_that_would_take_hours(tmp_path):
    process = python(PROGRAM, "endless", tmp_path / "results.npz")
    try:
        wait_for_progress(process)
        process.send_signal(signal.SIGINT)
    finally:
        code, _, err = finished(process, timeout=60)
    assert code != 0 and "KeyboardInterrupt" in err
