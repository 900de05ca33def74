import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import neuroekf_cli
from neuroekf_cli.compute import matmul, vector_math
from neuroekf_cli.estimation.nonlinear import bin_ekf
from neuroekf_cli.stages.options import shipped_model
from tests.reference.textbook import correct, differences
from tests.support import decibels, needs, sample


@pytest.mark.parametrize(
    ("name", "exact", "x", "tolerance"),
    [
        ("exp32", np.exp, np.linspace(-30, 30, 9999, dtype="f"), {"rtol": 1e-5}),
        ("log32", np.log, np.geomspace(1e-9, 1e9, 9999, dtype="f"), {"atol": 3e-6}),
        ("tanh32", np.tanh, np.linspace(-60, 60, 9999, dtype="f"), {"atol": 3e-6}),
        ("tanh64", np.tanh, np.linspace(-30, 30, 9999), {"atol": 2e-15, "rtol": 0}),
    ],
)
def test_vector_math(name, exact, x, tolerance):
    function = getattr(vector_math, name)
    each = numba.njit(lambda values: [function(value) for value in values])
    assert_allclose(each(x), exact(x.astype(float)), **tolerance)


@given(st.integers(1, 27), st.integers(1, 50), st.integers(1, 9))
def test_matrix_product(rows, inner, vectors):
    rng, columns = np.random.default_rng(rows), vectors * matmul.LANES
    x, w, bias = (
        rng.standard_normal(s, np.float32) for s in ((rows, inner), (inner, columns), columns)
    )
    out = matmul.aligned(rows, columns)
    matmul.affine(x, w, matmul.bias_rows(bias), out)
    assert_allclose(out, x @ w + bias, atol=1e-4)
    matmul.affine(x, w, out, out)
    assert_allclose(out, 2 * x @ w + bias, atol=1e-4)


@pytest.mark.parametrize(("frames", "lag"), [(40, 4), (40, 0), (3, 4)])
def test_bin_filter_follows_its_equations(frames, lag):
    rng = np.random.default_rng(0)
    guidance = rng.uniform(0.05, 1, (3, frames, 256)).astype("f")
    units, skip = rng.normal(0, 0.4, (5, 7)).astype("f"), rng.normal(0.2, 0.2, 5).astype("f")
    ours = bin_ekf.smooth_bins(guidance, units, skip, lag)

    def advance(s):
        return np.r_[skip @ s + units[:, 6] @ np.tanh(units[:, :5] @ s + units[:, 5]), s[:-1]]

    for k in (0, 100, 255):
        s, P, expected = np.full(5, float(guidance[0, 0, k])), np.eye(5), np.empty(frames)
        for t, (z, q, r) in enumerate(guidance[:, :, k].T):
            A = differences(advance, s, bin_ekf.DIFFERENCE_STEP).T
            s, P, _, _ = correct(
                advance(s), A @ P @ A.T + np.diag([q, 0, 0, 0, 0]), np.eye(5)[0], z, r
            )
            for back in range(min(lag, t) + 1):
                expected[t - back] = s[back]
        assert_allclose(ours[:, k], expected, atol=2e-5)


@needs("torch")
@pytest.mark.parametrize("filtered", [True, False])
def test_numba_inference_equals_the_pytorch_model(filtered, monkeypatch):
    import torch

    from neuroekf_cli.training import model

    theirs, apply = model.Enhancer(), model.apply_gain
    theirs.load_state_dict(
        {k: torch.tensor(w) for k, w in shipped_model("subband.npz").arrays.items()}
    )
    # Training lets a gain pass 1 slightly, to keep its gradient.
    monkeypatch.setattr(
        theirs, "_apply_gain", lambda gain, spectrum: apply(gain.clamp(max=1), spectrum)
    )
    noisy = sample("noisy")[: 201 * 256].copy()
    noisy[20000:24000] = 0
    with torch.no_grad():
        expected = theirs(torch.tensor(noisy, dtype=torch.float32)[None], filtered)[0].numpy()
    settings = {"filter": "ekf" if filtered else "mask"}
    ours = neuroekf_cli.enhance(noisy, 16000, max_reduction=np.inf, settings=settings)
    assert decibels(expected, ours - expected) > 70
