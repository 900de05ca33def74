"""The filters beside FilterPy, padasip and SciPy, in CPU time on one core."""

import os
import time

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import padasip
from filterpy.common import van_loan_discretization
from filterpy.kalman import KalmanFilter
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, signal

from neuroekf_cli import enhance, identify
from neuroekf_cli.stages.registry import METHODS
from neuroekf_cli.textbook.adaptive import wiener_hopf
from neuroekf_cli.textbook.adaptive.canceller import Canceller, CancellerSettings
from neuroekf_cli.textbook.kalman import linear as kalman
from neuroekf_cli.textbook.kalman import named
from neuroekf_cli.textbook.nar_ekf import ekf
from tests.reference.test_kalman import system
from tests.reference.textbook import FilterPyNar, random_net
from tests.support import sample, white


def cost(function, steps, repeats=5):
    """CPU microseconds for a step, at best. The first call may compile."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        function()
        times.append(time.process_time() - began)
    return 1e6 * min(times) / steps


def row(label, ours, theirs):
    print(f"| {label} | {ours:.3f} | {theirs:.3f} | {theirs / ours:.1f} |", flush=True)


def nar_ekf(rate):
    lag, w, y = rate // 500, random_net(), np.tile(sample("noisy", rate), 10)
    q, out, model = np.full(len(y), 0.1), np.empty(len(y)), identify(sample("clean", rate), rate)
    theirs = cost(lambda: FilterPyNar(w, lag + 1).run(y[:3000], q, q, lag), 3000)
    arguments = (y, np.ones(1), q, q, lag, out, None, None, None, None)
    row(
        f"NAR-EKF, lag {lag}: FilterPy",
        cost(lambda: ekf.run(ekf.start(w, 5, 5, lag), *arguments), len(y)),
        theirs,
    )
    row(
        f"… all of `enhance --model` at {rate} Hz",
        cost(lambda: enhance(y, rate, model=model), len(y)),
        theirs,
    )


def kalman_filter(n, gaps):
    model, z, _ = system(n, n // 2, 200_000)
    z[:: 7 if gaps else len(z)] = np.nan

    def theirs():
        peer = KalmanFilter(n, n // 2)
        peer.F, peer.H, peer.Q, peer.R = model[:4]
        for measurement in z[:3000]:
            peer.predict()
            peer.update(None if np.isnan(measurement[0]) else measurement)

    ours = cost(lambda: kalman.run(model, kalman.series(model, z)), len(z))
    row(
        f"Kalman, {n} states{', every 7th row missing' if gaps else ''}: FilterPy",
        ours,
        cost(theirs, 3000),
    )


def uneven_kalman(n):
    """FilterPy twice: with its own discretisation, and with every F and Q made beforehand."""
    model, z, _ = system(n, n // 2, 100_000)
    model = model._replace(A=model.A - np.eye(n), continuous=True)
    if n == 2:
        model = model._replace(A=named.model("velocity").A, H=np.eye(1, 2))
    steps, root = np.random.default_rng(0).uniform(0.05, 0.15, len(z)), np.linalg.cholesky(model.Q)

    def moves():
        return (van_loan_discretization(model.A, root, step) for step in steps[:2000])

    def theirs(moves):
        peer = KalmanFilter(n, n // 2)
        peer.H, peer.R = model.H, model.R
        for measurement, (F, Q) in zip(z, moves, strict=False):
            peer.predict(F=F, Q=Q)
            peer.update(measurement)

    ours = cost(lambda: kalman.run(model, kalman.series(model, z, None, steps[1:])), len(z))
    row(f"Kalman, {n} states, uneven times: FilterPy", ours, cost(lambda: theirs(moves()), 2000))
    ready = list(moves())
    row("… FilterPy without its discretisation", ours, cost(lambda: theirs(ready), 2000))


def nlms():
    pair = white(np.empty((500_000, 2)), 1)
    rows = sliding_window_view(pair[:20031, 1], 32)
    ours = cost(
        lambda: Canceller(CancellerSettings("nlms", 32, delay=0), None).process(pair, True),
        len(pair),
    )
    row(
        "NLMS, 32 taps: padasip",
        ours,
        cost(lambda: padasip.filters.FilterNLMS(32).run(pair[:20000, 0], rows), 20000),
    )


def wiener():
    s, x = sample("clean"), sample("noisy")

    def ours():
        statistics = (wiener_hopf.correlation(v, x, 1001) for v in (x, s))
        return wiener_hopf.solve(*statistics, wiener_hopf.Solver())

    def theirs():
        return linalg.solve_toeplitz(*(signal.correlate(v, x)[len(x) - 1 :][:1001] for v in (x, s)))

    row("Wiener–Hopf, 1,001 taps: SciPy", cost(ours, len(x)), cost(theirs, len(x)))


def neural_solver(n):
    model, z, _ = system(n, n, 200)
    model = model._replace(H=np.eye(n))
    still = kalman.series(model, z)
    direct, neural = (
        cost(lambda kind=kind: kalman.run(model, still, neural=kind), 200) for kind in (False, True)
    )
    return f"{n}×{n}: {neural / direct:.0f}"


if __name__ == "__main__":
    print("| Filter: peer | Ours, µs a step | Peer | Times as fast |\n| --- | --- | --- | --- |")
    nar_ekf(8000)
    nar_ekf(16000)
    for states, missing in ((2, False), (4, False), (8, False), (2, True), (8, True)):
        kalman_filter(states, missing)
    for states in (2, 4, 8):
        uneven_kalman(states)
    nlms()
    wiener()
    print(
        "\nNeural solver's time over the direct one's:", ", ".join(map(neural_solver, range(3, 9)))
    )
    noisy = np.tile(sample("noisy"), 4)
    for method in METHODS:
        speed = 1e6 / cost(
            lambda method=method: enhance(noisy, 16000, method=method), len(noisy) / 16000, 2
        )
        print(f"{method}: {speed:.0f} times real time at 16 kHz")
