"""The laboratory manual's five exercises, on generated data. See docs/guide/thesis.md.

Usage: python -m examples.lab OUTPUT_FOLDER
"""

import sys
from pathlib import Path

import numpy as np

from examples.commands import neuroekf
from neuroekf_cli.plots.curves import Panel, panels

STEP = 1e-3  # Δt
rng = np.random.default_rng(0)


def save(folder: Path, **series: np.ndarray) -> None:
    for name, values in series.items():
        np.savetxt(folder / f"{name}.txt", values)


def judge(
    folder: Path, plot: str, truth: np.ndarray, given: np.ndarray, found: np.ndarray
) -> float:
    lines = {"given": given, "truth": truth, "estimate": found}
    (folder / plot).write_bytes(panels([Panel("Against the truth", lines)]))
    gain = 10 * np.log10(np.sum((given - truth) ** 2) / np.sum((found - truth) ** 2))
    print(f"    the error is {gain:.1f} dB lower")
    return gain


def wiener(folder: Path) -> list[float]:
    print("1. The Wiener filter")
    time = np.arange(1001)
    s = 3 * np.sin(2 * np.pi * time / 100) + 2 * np.sin(2 * np.pi * time / 37)
    x = s + rng.normal(0, 2, 1001)
    save(folder, x=x, rsx=np.correlate(s, x, "full")[1000:] / 1001)
    neuroekf(folder, "wiener x.txt --rsx rsx.txt -o y.txt --plot 1-wiener.png")
    gains = [judge(folder, "1-truth.png", s, x, np.loadtxt(folder / "y.txt"))]
    print("2. The gradient solvers")
    solvers = (
        "constant --step 1e-5",
        "constant --step 5e-5",
        "backtracking --step 5e-5",
        "steepest",
    )
    for solver in solvers:
        name = solver.replace(" --step ", "-")
        flags = f"--solver {solver} --tolerance 1e-3 --plot 2-{name}.png"
        result = neuroekf(folder, f"wiener x.txt --rsx rsx.txt -o y.txt {flags}")
        print(f"    {result['iterations']} iterations")
        gains.append(judge(folder, f"2-{name}-truth.png", s, x, np.loadtxt(folder / "y.txt")))
    return gains


def lms(folder: Path) -> float:
    print("3. The LMS canceller")
    s, noise = 0.5 * np.sin(2 * np.pi * np.arange(4001) / 250), rng.normal(size=4001)
    d = s + np.convolve(noise, [0.9, -0.6, 0.4, 0.2])[:4001]
    save(folder, d=d, reference=noise)
    flags = "--algorithm lms --taps 501 --step 1e-3"
    neuroekf(folder, f"lms d.txt --reference reference.txt -o e.txt {flags} --plot 3-lms.png")
    return judge(folder, "3-truth.png", s, d, np.loadtxt(folder / "e.txt"))


def scalar_kalman(folder: Path) -> float:
    print("4. The scalar Kalman filter")
    velocity = np.arange(1001) * STEP
    position = np.r_[0, np.cumsum(velocity * STEP + rng.normal(0, 1e-3, 1001))[:-1]]
    z = position + rng.normal(0, 0.05, 1001)
    save(folder, z=z, velocity=velocity)
    (folder / "scalar.toml").write_text(f"A = 1\nB = {STEP}\nH = 1\nQ = 1e-6\nR = 0.0025\n")
    neuroekf(
        folder,
        "kalman z.txt --model scalar.toml --control velocity.txt -o x.csv --plot 4-kalman.png",
    )
    return judge(
        folder,
        "4-truth.png",
        position,
        z,
        np.loadtxt(folder / "x.csv", delimiter=",", skiprows=1)[:, 0],
    )


def vector_kalman(folder: Path) -> float:
    print("5. The vector Kalman filter")
    A, Q, R = np.array([[1, 0], [STEP, 1]]), np.diag([1e-6, 1e-7]), np.diag([0.01, 0.0025])
    u, states = np.tile([STEP, 0], (1001, 1)), np.zeros((1001, 2))
    for k in range(1, 1001):
        states[k] = A @ states[k - 1] + u[k - 1] + rng.multivariate_normal([0, 0], Q)
    z = states + rng.multivariate_normal([0, 0], R, 1001)
    save(folder, z2=z, u=u, Q=Q, R=R)
    model = (
        f'A = {A.tolist()}\nB = [[1, 0], [0, 0]]\nH = [[1, 0], [0, 1]]\nQ = "Q.txt"\nR = "R.txt"\n'
    )
    (folder / "vector.toml").write_text(model)
    neuroekf(
        folder, "kalman z2.txt --model vector.toml --control u.txt -o x2.csv --plot 5-kalman.png"
    )
    found = np.loadtxt(folder / "x2.csv", delimiter=",", skiprows=1)
    return judge(folder, "5-truth.png", states[:, 1], z[:, 1], found[:, 1])


def main(folder: Path) -> list[float]:
    folder.mkdir(parents=True, exist_ok=True)
    gains = [*wiener(folder), lms(folder), scalar_kalman(folder), vector_kalman(folder)]
    print(f"The data and the plots are in {folder}")
    return gains


if __name__ == "__main__":
    main(Path(sys.argv[1]))
