"""The guide network in Numba. `training/network.py` is the same network in PyTorch."""

from __future__ import annotations

import math

import numpy as np

from neuroekf_cli.compute.matmul import affine, aligned, bias_rows
from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.networks import guide_kernels as kernels
from neuroekf_cli.networks import guide_shape as shape
from neuroekf_cli.networks.guide_shape import BANDS, BINS, FINE, PATCH, WIDE, WIDTH


def _transposed(weight: np.ndarray) -> np.ndarray:
    matrix = aligned(*weight.T.shape)
    matrix[:] = weight.T
    return matrix


class GuideWeights:
    """A model file's arrays, checked and laid out for `affine`."""

    def __init__(self, model: ModelFile) -> None:
        self._model = model
        self.dense: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self.lstm: dict[str, list[tuple[np.ndarray, np.ndarray, np.ndarray]]] = {}
        self._add_dense("encode", 2 * PATCH * shape.FEATURES, FINE)
        self.position = model.array("guide.position", BANDS * FINE).astype(np.float32)
        self._add_dense("down", 2 * FINE, WIDTH)
        flat = BANDS * shape.SQUEEZED
        for index, kind in enumerate(shape.TRUNK):
            layer = f"trunk.{index}"
            if kind == "conv":
                self._add_dense(f"{layer}.inner", 3 * WIDTH, shape.HIDDEN)
            else:
                self._add_lstm(layer, WIDE if kind == "full" else WIDTH)
            if kind == "full":
                self._add_dense(f"{layer}.squeeze", WIDTH, shape.SQUEEZED)
                self._add_dense(f"{layer}.down", flat, WIDE)
                self._add_dense(f"{layer}.up", WIDE, flat)
            inner = {"conv": shape.HIDDEN, "full": shape.SQUEEZED}.get(kind, WIDTH)
            self._add_dense(f"{layer}.out", inner, WIDTH)
        self._add_dense("up", WIDTH, 2 * FINE)
        self._add_dense("merge", 2 * FINE, WIDTH)
        self._add_dense("decode", WIDTH, PATCH * shape.OUTPUTS)
        self.units = model.array("filter.units", shape.ORDER, shape.ORDER + 2).astype(np.float32)
        self.skip = model.array("filter.skip", shape.ORDER).astype(np.float32)

    def _add_dense(self, name: str, inputs: int, outputs: int) -> None:
        weight = self._model.array(f"guide.{name}.weight", outputs, inputs)
        bias = self._model.array(f"guide.{name}.bias", outputs)
        self.dense[name] = _transposed(weight), bias_rows(bias)

    def _add_lstm(self, layer: str, width: int) -> None:
        def array(part: str, way: str, *columns: int) -> np.ndarray:
            stored = self._model.array(f"guide.{layer}.lstm.{part}_l0{way}", 2 * width, *columns)
            return stored.astype(np.float32)

        self.lstm[layer] = [
            (
                _transposed(array("weight_ih", way, width)),
                bias_rows(array("bias_ih", way) + array("bias_hh", way)),
                _transposed(array("weight_hh", way, width // 2)),
            )
            for way in ("", "_reverse")
        ]


class Guide:
    """Runs the network on one window at a time, in buffers of its own. One for each thread."""

    def __init__(self, weights: GuideWeights) -> None:
        self._weights = weights
        self._buffers: dict[str, np.ndarray] = {}

    def _buffer(self, name: str, *dimensions: int, clear: bool = False) -> np.ndarray:
        size = math.prod(dimensions)
        if len(self._buffers.get(name, ())) < size:
            self._buffers[name] = aligned(size)
        buffer = self._buffers[name][:size].reshape(dimensions)
        if clear:
            buffer.fill(0)
        return buffer

    def _dense(self, name: str, x: np.ndarray, into: str) -> np.ndarray:
        weight, bias = self._weights.dense[name]
        x = x.reshape(-1, len(weight))
        out = self._buffer(into, len(x), weight.shape[1])
        affine(x, weight, bias, out)
        return out

    def _normalised(self, x: np.ndarray) -> np.ndarray:
        out = self._buffer("normal", *x.shape)
        kernels.normalise(x, out)
        return out

    def _swapped(self, x: np.ndarray, first: int, second: int, into: str) -> np.ndarray:
        """Rows indexed (any, first, second) rearranged to (any, second, first)."""
        view = x.reshape(-1, first, second, x.shape[-1]).swapaxes(1, 2)
        out = self._buffer(into, *view.shape)
        out[:] = view
        return out.reshape(x.shape)

    def _lstm(self, layer: str, x: np.ndarray, batch: int) -> np.ndarray:
        width = x.shape[-1]
        x = x.reshape(-1, batch, width)
        out = self._buffer("recurrent", len(x), batch, 2, width // 2)
        gates = self._buffer("gates", batch, 2 * width)
        for backward, weights in zip((False, True), self._weights.lstm[layer], strict=True):
            state = self._buffer("state", 2, batch, width // 2, clear=True)
            kernels.lstm(x, weights, backward, state, gates, out)
        return out.reshape(-1, width)

    def _layer(self, kind: str, layer: str, x: np.ndarray) -> np.ndarray:
        """What one layer of the trunk hands to its `out` matrix. x is (steps · BANDS, WIDTH)."""
        steps = len(x) // BANDS
        if kind == "time":
            return self._lstm(layer, x, BANDS)
        if kind == "freq":
            across = self._lstm(layer, self._swapped(x, steps, BANDS, "wide"), steps)
            return self._swapped(across, BANDS, steps, "wide")
        if kind == "full":
            squeezed = self._dense(f"{layer}.squeeze", x, "inner")
            whole = self._normalised(self._dense(f"{layer}.down", squeezed, "wide"))
            whole += self._lstm(layer, whole, 1)
            return self._dense(f"{layer}.up", whole, "inner")
        bands, near = x.reshape(steps, BANDS, WIDTH), self._buffer("wide", steps, BANDS, 3, WIDTH)
        near[:, 0, 0] = near[:, -1, 2] = 0
        near[:, 1:, 0], near[:, :, 1], near[:, :-1, 2] = bands[:, :-1], bands, bands[:, 1:]
        inner = self._dense(f"{layer}.inner", near, "inner")
        kernels.silu(inner.reshape(-1))
        return inner

    def _features(self, spectra: np.ndarray) -> np.ndarray:
        """(FEATURES, frames, BINS). An odd number of frames is padded with silence."""
        frames = len(spectra) + len(spectra) % 2
        planes = self._buffer("planes", shape.FEATURES, frames, BINS, clear=True)
        parts = spectra.view(np.float32)
        peak = max(float(parts.max()), -float(parts.min()), 1e-30)
        kernels.sum_channels(parts, 1e3 / peak, planes)
        loudness = planes[0, :, 2:].mean(1)
        live = loudness > shape.POWER_FLOOR * loudness.mean()
        count = max(1, int(live.sum()))
        level, usual = (
            float(loudness.sum()) / count + 1e-10,
            self._buffer("usual", BINS, clear=True),
        )
        kernels.finish_features(planes, level, (live / count).astype(np.float32), usual)
        return planes

    def __call__(self, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The noisy compressed magnitude (frames, BINS), and observation, q and r stacked."""
        planes = self._features(spectra)
        frames = planes.shape[1]
        patches = self._buffer("wide", frames, BANDS, 2 * PATCH * shape.FEATURES)
        rows = self._buffer("rows", (shape.ROWS + PATCH) * shape.FEATURES)
        kernels.gather_patches(planes, rows, patches)
        fine = self._dense("encode", patches, "fine")
        fine.reshape(frames, -1)[:] += self._weights.position
        kernels.silu(fine.reshape(-1))

        x = self._dense("down", self._swapped(fine, 2, BANDS, "wide"), "trunk")
        for index, kind in enumerate(shape.TRUNK):
            inner = self._layer(kind, f"trunk.{index}", self._normalised(x))
            x += self._dense(f"trunk.{index}.out", inner, "normal")

        coarse = self._dense("up", self._normalised(x), "inner").reshape(-1, BANDS, 2, FINE)
        both = self._buffer("wide", frames // 2, 2, BANDS, 2, FINE)
        both[..., 0, :], both[..., 1, :] = coarse.swapaxes(1, 2), fine.reshape(-1, 2, BANDS, FINE)
        merged = self._dense("merge", both, "inner")
        kernels.silu(merged.reshape(-1))
        decoded = self._dense("decode", merged, "normal").reshape(frames, shape.ROWS, -1)
        guidance = self._buffer("guidance", 3, frames, BINS)
        kernels.spread_outputs(decoded, planes, guidance)
        return planes[2], guidance
