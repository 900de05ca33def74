"""An extended Kalman smoother for mains hum: one phase, and a slow amplitude for each harmonic.

Time is counted in cycles of the mains. `knots[m]` is the fractional sample at which cycle m
begins, and between knots the phase φ rises evenly by 2π. With u = φ/2π, the hum in cycle m is

    2·Re Σ_k ((1 − u)·a[m, k] + u·a[m + 1, k])·exp(ikφ)

Demodulating gives one measurement for each cycle and harmonic: z = a·exp(ikθ) + v, where θ is the
error of the knots' phase. The variance r of v is the power of whatever else lies near that
harmonic, so the smoother coasts through speech.
"""

from __future__ import annotations

import math

import numpy as np
from numba import uint64

from neuroekf_cli.compute.jit import inlined, kernel

FIRST_VARIANCES = (1e-3, 2e-5)  # Of θ in radians, and of ω in radians per cycle.


@inlined
def _cycle(knots: np.ndarray, m: int, length: int, work: np.ndarray) -> tuple[int, int]:
    """The first sample of cycle m and their count. Rows 0 to 2 of `work` get u, cos φ, sin φ."""
    first = max(0, math.ceil(knots[m]))
    count = max(0, min(length, math.ceil(knots[m + 1])) - first)
    step = 1 / (knots[m + 1] - knots[m])
    u = (first - knots[m]) * step
    c, s = math.cos(2 * math.pi * u), math.sin(2 * math.pi * u)
    dc, ds = math.cos(2 * math.pi * step), math.sin(2 * math.pi * step)
    for n in range(count):
        work[0, n], work[1, n], work[2, n] = u + n * step, c, s
        c, s = c * dc - s * ds, s * dc + c * ds
    return first, count


@kernel
def _demodulate(x: np.ndarray, knots: np.ndarray, z: np.ndarray, work: np.ndarray) -> None:
    u, c, s, re, im = work[0], work[1], work[2], work[3], work[4]
    for m in range(len(knots) - 1):
        first, count = _cycle(knots, m, len(x), work)
        for n in range(count):
            re[n], im[n] = x[uint64(first + n)] / (knots[m + 1] - knots[m]), 0.0
        for k in range(z.shape[1]):
            all_re = all_im = late_re = late_im = 0.0
            for n in range(count):
                p, q = re[n] * c[n] + im[n] * s[n], im[n] * c[n] - re[n] * s[n]
                re[n], im[n] = p, q
                all_re, all_im = all_re + p, all_im + q
                late_re, late_im = late_re + u[n] * p, late_im + u[n] * q
            z[m, k] += complex(all_re - late_re, all_im - late_im)
            z[m + 1, k] += complex(late_re, late_im)


@kernel
def _synthesise(a: np.ndarray, knots: np.ndarray, out: np.ndarray, work: np.ndarray) -> None:
    u, c, s, re, im = work[0], work[1], work[2], work[3], work[4]
    for m in range(len(knots) - 1):
        first, count = _cycle(knots, m, len(out), work)
        for n in range(count):
            re[n] = im[n] = 0.0
        for k in range(a.shape[1] - 1, -1, -1):  # Horner's rule in exp(iφ).
            now, change = a[m, k], a[m + 1, k] - a[m, k]
            for n in range(count):
                p = re[n] + now.real + u[n] * change.real
                q = im[n] + now.imag + u[n] * change.imag
                re[n], im[n] = p * c[n] - q * s[n], q * c[n] + p * s[n]
        for n in range(count):
            out[uint64(first + n)] = 2 * re[n]


def _work(knots: np.ndarray) -> np.ndarray:
    return np.empty((5, int(np.diff(knots).max()) + 2))


def demodulate(x: np.ndarray, knots: np.ndarray, harmonics: int) -> np.ndarray:
    """z (knots, harmonics): the mean of x·exp(−ikφ) under a triangle of two cycles."""
    z = np.zeros((len(knots), harmonics), complex)
    _demodulate(np.ascontiguousarray(x, float), knots, z, _work(knots))
    return z


def synthesise(a: np.ndarray, knots: np.ndarray, length: int) -> np.ndarray:
    out = np.zeros(length)
    _synthesise(np.ascontiguousarray(a), knots, out, _work(knots))
    return out


@kernel
def _smooth_phase(
    z: np.ndarray, r: np.ndarray, a: np.ndarray, doubt: np.ndarray, q: float, kept: np.ndarray
) -> None:
    theta = omega = p01 = 0.0
    p00, p11 = FIRST_VARIANCES
    for m in range(len(z)):
        theta, p00, p01, p11 = theta + omega, p00 + 2 * p01 + p11, p01 + p11, p11 + q
        back, turn = complex(math.cos(theta), -math.sin(theta)), 1 + 0j
        information = pull = 0.0
        for k in range(z.shape[1]):
            turn *= back
            seen, order = z[m, k] * turn, k + 1
            size = a[k].real ** 2 + a[k].imag ** 2
            spread = r[m, k] + doubt[k] + size * (order * order * p00) ** 2
            information += 2 * order * order * size / spread
            pull += 2 * order * (seen * a[k].conjugate()).imag / spread
            gain = doubt[k] / (doubt[k] + r[m, k])
            a[k] += gain * (seen - a[k])
            doubt[k] *= 1 - gain
        scale = 1 / (1 + information * p00)
        theta, omega = theta + p00 * pull * scale, omega + p01 * pull * scale
        p00, p01, p11 = p00 * scale, p01 * scale, p11 - p01 * p01 * information * scale
        kept[m, 0], kept[m, 1], kept[m, 2], kept[m, 3], kept[m, 4] = theta, omega, p00, p01, p11
    for m in range(len(z) - 2, -1, -1):
        p00, p01, p11 = kept[m, 2], kept[m, 3], kept[m, 4]
        n00, n01, n11 = p00 + 2 * p01 + p11, p01 + p11, p11 + q
        d0, d1 = kept[m + 1, 0] - kept[m, 0] - kept[m, 1], kept[m + 1, 1] - kept[m, 1]
        determinant = n00 * n11 - n01 * n01
        s0, s1 = (n11 * d0 - n01 * d1) / determinant, (n00 * d1 - n01 * d0) / determinant
        kept[m, 0] += (p00 + p01) * s0 + p01 * s1
        kept[m, 1] += (p01 + p11) * s0 + p11 * s1


def smooth_phase(
    z: np.ndarray, r: np.ndarray, a: np.ndarray, doubt: np.ndarray, q: float
) -> np.ndarray:
    """θ for each cycle. The amplitudes start at `a`, with variances `doubt`, and are learnt.

    The state is x = (θ, ω), with F = [[1, 1], [0, 1]] and Q = diag(0, q).
    predict    x = Fx,  P = FPF' + Q
    linearise  y = z·exp(−ikθ),  S = r + doubt + |a|²(k²P₀₀)²    the last: what linearising omits
    correct    P = (P⁻¹ + diag(Σ 2k²|a|²/S, 0))⁻¹,  x += P[:, 0]·Σ 2k·Im(y·a*)/S
    learn      K = doubt/(doubt + r),  a += K(y − a),  doubt *= 1 − K
    smooth     x[m] += P[m]F'(FP[m]F' + Q)⁻¹(x[m + 1] − Fx[m])     Rauch, Tung and Striebel
    """
    kept = np.empty((len(z), 5))
    _smooth_phase(z, r, a.astype(complex), doubt.astype(float), q, kept)
    return kept[:, 0]


@kernel
def _smooth_amplitudes(
    z: np.ndarray, r: np.ndarray, q: np.ndarray, a: np.ndarray, P: np.ndarray
) -> None:
    for k in range(z.shape[1]):
        a[0, k], P[0, k] = z[0, k], r[0, k]
    for m in range(1, len(z)):
        for k in range(z.shape[1]):
            gain = (P[m - 1, k] + q[k]) / (P[m - 1, k] + q[k] + r[m, k])
            a[m, k], P[m, k] = a[m - 1, k] + gain * (z[m, k] - a[m - 1, k]), gain * r[m, k]
    for m in range(len(z) - 2, -1, -1):
        for k in range(z.shape[1]):
            gain = P[m, k] / (P[m, k] + q[k])
            a[m, k] += gain * (a[m + 1, k] - a[m, k])
            P[m, k] += gain * gain * (P[m + 1, k] - P[m, k] - q[k])


def smooth_amplitudes(z: np.ndarray, r: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each harmonic as a random walk with steps of variance q, and the variance of its error.

    filter  K = (P + q)/(P + q + r),  a += K(z − a),  P = Kr
    smooth  G = P/(P + q),  a[m] += G(a[m + 1] − a[m]),  P[m] += G²(P[m + 1] − P[m] − q)
    """
    a, P = np.empty_like(z), np.empty_like(r)
    _smooth_amplitudes(z, r, q, a, P)
    return a, P
