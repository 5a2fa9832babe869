"""A consumer of events by key, which is killed midway and restarts from its checkpoint. Simulated data.

The checkpoint must say how far the log has been read. One atomic save stores that together with the bank.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import kalmanac as ka

BATCHES, BETWEEN_SAVES = 40, 5


def read_batch(offset):
    """From a log that can be read again. Devices come and go, and a few events are late."""
    rng = np.random.default_rng(offset)
    devices = [f"device-{number}" for number in 20 * offset + rng.integers(500, size=1000)]
    times = offset + np.sort(rng.random(1000)) - 2 * (rng.random(1000) < 0.01)
    return devices, np.sin(times) + 0.1 * rng.standard_normal(1000), times


def consume(folder, pause_at=None):
    path, model = folder / "checkpoint.npz", ka.processes.constant_velocity(1.0, obs_cov=0.01)
    saved = ka.load(path) if path.exists() else {"bank": ka.Bank(model, late="drop"), "offset": 0}
    bank, first = saved["bank"], saved["offset"]
    for offset in range(first, BATCHES):
        if offset == pause_at:
            print("still working", flush=True)
            sys.stdin.read()
        devices, values, times = read_batch(offset)
        bank.update(devices, values, time=times, cov=None)
        bank.expire(before=offset - 5)
        if (offset + 1) % BETWEEN_SAVES == 0:
            ka.save(path, {"bank": bank, "offset": offset + 1})
    return bank, first


if len(sys.argv) > 1:
    consume(Path(sys.argv[1]), pause_at=23)
else:
    with tempfile.TemporaryDirectory() as killed, tempfile.TemporaryDirectory() as spared:
        command = [sys.executable, __file__, killed]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as worker:
            worker.stdout.readline()
            worker.kill()
        (resumed, first), (unbroken, _) = consume(Path(killed)), consume(Path(spared))
    assert first == 20
    assert (resumed.keys == unbroken.keys).all()
    np.testing.assert_array_equal(resumed.mean, unbroken.mean)
    print(f"Killed at batch 23 and resumed from {first}: its {len(resumed)} devices end the same, bit for bit")
