"""Run a command on chosen cores, and report its time and peak memory. Linux only."""

import json
import os
import subprocess
import sys
import time
from typing import NamedTuple

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")


class Cost(NamedTuple):
    wall: float
    cpu: float
    megabytes: float


def measure(command, cores=1, **environment):
    """Goes through a small process of its own, since a child inherits its parent's peak memory."""
    launcher = [sys.executable, "-S", __file__, str(cores), *map(str, command)]
    done = subprocess.run(
        launcher, env=os.environ | _ONE_THREAD | environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError((done.stderr.strip() or "it failed").splitlines()[-1])
    return Cost(*json.loads(done.stdout))


if __name__ == "__main__":
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
    began = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(sys.argv[2:], stdout=subprocess.DEVNULL).pid, 0)
    print(
        [time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6]
    )
    sys.exit(status != 0)
