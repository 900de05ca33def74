"""Classical spectral gains from the noisy power and the noise power of each bin."""

from __future__ import annotations

import math

import numpy as np

from neuroekf_cli.compute.jit import kernel

_TABLE_END, _TABLE_STEPS = 16.0, 4096  # Past the end, E₁ is under 1e-8.


def _lsa_table() -> np.ndarray:
    """√v · exp(E₁(v) / 2), which unlike E₁ is smooth at 0, from E₁'s power series."""
    v = np.linspace(0, _TABLE_END, _TABLE_STEPS + 1)
    series = [0.0] + [(-1) ** (k + 1) / (k * math.factorial(k)) for k in range(1, 70)]
    return np.exp((np.polyval(series[::-1], v) - np.euler_gamma) / 2)


_LSA_TABLE = _lsa_table()


@kernel
def _decision_directed(
    power: np.ndarray,
    noise: np.ndarray,
    memory: float,
    least_snr: float,
    table: np.ndarray,
    speech: np.ndarray,
    out: np.ndarray,
) -> None:
    for t in range(len(power)):
        for k in range(len(speech)):
            inverse = 1 / (noise[t, k] + 1e-100)
            posterior = power[t, k] * inverse
            prior = memory * speech[k] * inverse + (1 - memory) * max(posterior - 1, 0.0)
            prior = max(prior, least_snr)
            gain = prior / (1 + prior)
            v = gain * posterior
            if len(table) and v < _TABLE_END:
                position = v * (_TABLE_STEPS / _TABLE_END)
                i = int(position)
                factor = table[i] + (position - i) * (table[i + 1] - table[i])
                gain = min(gain * factor / math.sqrt(v + 1e-100), 1.0)
            speech[k] = gain * gain * power[t, k]
            out[t, k] = gain


class DecisionDirected:
    """The Wiener gain ξ/(1+ξ), or Ephraim and Malah's log-spectral-amplitude gain, with their ξ."""

    def __init__(self, bins: int, lsa: bool, memory: float = 0.96, least_db: float = -25) -> None:
        self._settings = (memory, 10 ** (least_db / 10), _LSA_TABLE if lsa else _LSA_TABLE[:0])
        self._speech = np.zeros(bins)

    def __call__(self, power: np.ndarray, noise: np.ndarray) -> np.ndarray:
        out = np.empty(power.shape)
        noise = noise if noise.ndim == 2 else np.tile(noise, (len(power), 1))
        _decision_directed(np.ascontiguousarray(power), noise, *self._settings, self._speech, out)
        return out


def subtraction_gain(
    power: np.ndarray, noise: np.ndarray, alpha: float, gamma: float, floor: float
) -> np.ndarray:
    """The gain that gives P̂x = max(Py^γ − α·Pn^γ, (floor·Pn)^γ)^(1/γ), and never amplifies."""
    share = np.minimum(noise / (power + 1e-100), 1e12) ** gamma
    return np.clip(np.maximum(1 - alpha * share, floor**gamma * share), 0, 1) ** (0.5 / gamma)
