"""A batch sharded over devices, and over two processes on loopback, equals the plain result."""

import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import unit_slab
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from support import ROOT

import diffheat as dh
from experiments import moving_spot


def work():
    times, sensors = unit_slab.TIMES[:20], [dh.Sensor("tc", 0.0)]
    logs = [
        dh.Log(times, {"tc": unit_slab.noisy(flux * unit_slab.step(0.0, times), 0.01, flux)})
        for flux in range(1, 8)
    ]
    fits = dh.fit_many(unit_slab.problem(dh.Unknown(1.0)), logs, sensors, check=False, chunk=1)
    return [result["front.flux"].value for result in fits]


def camera_work():
    """Some pixels' histories from the fit, and from its estimator on frames that are sharded."""
    plate = moving_spot.Plate(shape=(14, 20), pixel=(3e-3, 3e-3), frames=60, rate=10.0)
    frames = moving_spot.noisy(plate.temperatures(moving_spot.moving_spot)["back"])
    result = dh.fit_frames(plate.problem(), frames, plate.camera("back"))
    mesh = Mesh(np.array(jax.devices()), ("batch",))
    split, whole = NamedSharding(mesh, PartitionSpec("batch")), NamedSharding(mesh, PartitionSpec())
    sharded = jax.make_array_from_callback(frames.shape, split, frames.__getitem__)
    again = jax.jit(lambda frames: result.estimator(frames), out_shardings=whole)(sharded)
    return [np.asarray(one)[::5, 9, ::3].tolist() for one in (result.value, result.std, again)]


WORKER = """
import json, sys
import jax
if len(sys.argv) > 1:
    address = sys.argv[1]
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address,
                               cluster_detection_method="deactivate", initialization_timeout=120)
from inverse.test_devices import camera_work, work
print(json.dumps([jax.device_count(), work(), camera_work()]))
"""


def results_of(*argument_lists, devices):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    environment["PYTHONPATH"] = str(ROOT)
    options = {"env": environment, "cwd": ROOT / "tests", "stdout": subprocess.PIPE, "text": True}
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, *one], **options) for one in argument_lists
    ]
    try:
        return [json.loads(one.communicate(timeout=300)[0].splitlines()[-1]) for one in workers]
    finally:
        for worker in workers:
            worker.kill()


@pytest.fixture(scope="module")
def plain():
    values = work()
    np.testing.assert_allclose(values, range(1, 8), atol=0.03)
    return values


@pytest.fixture(scope="module")
def plain_camera():
    found = camera_work()
    assert np.max(found[0]) > 1e5
    return found


@pytest.mark.slow
def test_several_devices(plain, plain_camera):
    ((count, values, camera),) = results_of([], devices=3)
    assert count == 3
    np.testing.assert_allclose(camera, plain_camera, atol=0.1)
    np.testing.assert_allclose(values, plain, rtol=1e-10)


@pytest.mark.slow
def test_two_processes(plain, plain_camera):
    # The processes find each other's collectives by the machine's name.
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("this machine's name does not resolve to loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for count, values, camera in results_of([address, "0"], [address, "1"], devices=2):
        np.testing.assert_allclose(camera, plain_camera, atol=0.1)
        assert count == 4
        np.testing.assert_allclose(values, plain, rtol=1e-10)


@pytest.mark.slow
def test_solve_many_keeps_the_order_and_marks_a_failure():
    conductivities = [1.0, -1.0, "1 + 0 * x", 1.0]
    problems = [unit_slab.problem(float(i + 1), k) for i, k in enumerate(conductivities)]
    shares = []
    found = dh.solve_many(
        problems, [0.5], [1.0], chunk=2, progress=lambda _, share: shares.append(share)
    )
    assert isinstance(found[1], dh.InputError)
    ends = [found[index].temperature[0, 0] / (index + 1) for index in (0, 2, 3)]
    np.testing.assert_allclose(ends, 0.334791, atol=1e-6)
    assert shares[-1] == 1
