"""The filters as the equations state them, with full matrices. Shares no code with the kernels."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

STEP = 1e-4


def net(w, x, hidden=5):
    p = len(x)
    W, b, v = (
        w[: hidden * p].reshape(hidden, p),
        w[hidden * p :][:hidden],
        w[hidden * (p + 1) :][:hidden],
    )
    return v @ np.tanh(W @ x + b) + w[-p - 1 : -1] @ x + w[-1]


def differences(function, at, step=STEP):
    return np.array(
        [(function(at + h) - function(at - h)) / (2 * step) for h in step * np.eye(len(at))]
    )


def random_net(seed=0, inputs=5, hidden=5):
    w = np.random.default_rng(seed).normal(0, 0.25, hidden * (inputs + 2) + inputs + 1)
    w[-inputs - 1] = 0.8
    return w


def advance(w, s, inputs=5):
    return np.r_[net(w, s[:inputs]), s[:-1]]


class FilterPyNar(ExtendedKalmanFilter):
    """The NAR-EKF as a user of FilterPy would write it."""

    def __init__(self, w, length):
        super().__init__(length, 1)
        self.w, self.x, self.F = w, np.zeros(length), np.eye(length, k=-1)
        self.Q, self.row = np.zeros((length, length)), np.eye(1, length)

    def predict_x(self, u=0):
        self.F[0, :5] = differences(lambda x: net(self.w, x), self.x[:5])
        self.x = advance(self.w, self.x)

    def run(self, y, q, r, lag):
        out = np.empty(len(y))
        for k, z in enumerate(y):
            self.Q[0, 0] = q[k]
            self.predict()
            self.update(np.array([z]), lambda x: self.row, lambda x: self.row @ x, R=r[k])
            out[k] = self.x[lag]
        return out


def correct(s, P, h, y, r):
    S = h @ P @ h + r
    K, e = P @ h / S, y - h @ s
    return s + K * e, P - np.outer(K, h @ P), e, S


def sigma_moments(function, mean, P, alpha, beta, kappa):
    """Mean and covariance of the function's value, and its covariance with the argument."""
    n = len(mean)
    scale = alpha**2 * (n + kappa)
    root = np.linalg.cholesky(scale * P).T
    points = np.vstack([mean, mean + root, mean - root])
    weights = np.r_[1 - n / scale, np.full(2 * n, 0.5 / scale)]
    values = np.array([np.atleast_1d(function(point)) for point in points])
    centre = weights @ values
    weights[0] += 1 - alpha**2 + beta
    weighted = (values - centre) * weights[:, None]
    return centre, (values - centre).T @ weighted, (points - mean).T @ weighted
