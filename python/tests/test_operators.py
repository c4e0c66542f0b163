"""Inverse problems with one's own operator."""

import numpy as np
import pytest
import score_engine as se
from numpy.testing import assert_allclose


def test_a_matrix_restores_as_the_engines_own_operator_does(model, pictures):
    rows = np.kron(np.eye(7), np.full((1, 4), 0.25))
    matrix = np.kron(rows, rows)
    y = (pictures[:1].reshape(1, -1) / 255 @ matrix.T).astype(np.float32)
    own = model.restore(y, matrix, noise=0.05, steps=8, float=True)
    built_in = model.restore(y.reshape(1, 7, 7, 1), "downsample:4,noise:0.05", measured=True, steps=8, float=True)
    assert_allclose(own, built_in, atol=0.02)


@pytest.mark.parametrize("is_complex", [False, True])
def test_an_operator_sees_the_datas_own_layout_and_units(tmp_path, tiny, is_complex):
    random = np.random.default_rng(0)
    noise = random.standard_normal((30, 2, 16)) + (1j * random.standard_normal((30, 2, 16)) if is_complex else 0)
    data = np.array([[1e3], [-5.0]]) + np.array([[50.0], [2.0]]) * noise
    model = se.train(data, tmp_path, steps=2, layout="ncl", **tiny)

    def adjoint(y):
        x = np.zeros((2, 16), y.dtype)
        x[1, :5] = y
        return x

    restored = model.restore(data[:2, 1, :5], (lambda x: x[1, :5], adjoint))
    assert restored.shape == (2, 2, 16)
    assert_allclose(restored[:, 1, :5], data[:2, 1, :5], atol=0.1)
    assert abs(restored[:, 0].mean() - 1e3) < 50


def test_a_wrong_adjoint_is_refused(model):
    with pytest.raises(ValueError, match="adjoint is wrong"):
        model.restore(np.zeros((1, 28, 28, 1)), (lambda x: np.roll(x, 1, 0), lambda y: np.roll(y, 1, 0)))


def test_an_operators_exception_reaches_the_caller(model):
    calls = []

    def apply(x):
        calls.append(1)
        return x[:4] if len(calls) < 8 else 1 / 0

    with pytest.raises(ZeroDivisionError):
        model.restore(np.zeros((1, 4, 28, 1)), (apply, lambda y: np.pad(y, ((0, 24), (0, 0), (0, 0)))))
    assert len(calls) == 8
