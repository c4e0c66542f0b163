"""Scores, denoising and vector-Jacobian products."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import score_engine as se
from numpy.testing import assert_allclose, assert_array_equal


def test_any_order_and_type_give_the_same(model, points, pictures):
    x = points.astype(np.float16)
    expected = model.score(x.astype(np.float32), 0.4)
    backwards = x[::-1, :, ::-1].copy()[::-1, :, ::-1]
    for same in (x, np.asfortranarray(x.astype(np.float64)), x.astype(">f4"), backwards, x.tolist()):
        assert_array_equal(model.score(same, 0.4), expected, strict=True)
    expected = model.normalize(pictures)
    for same in (pictures[..., 0], pictures.transpose(0, 3, 1, 2), pictures.astype(np.int64), pictures / 255):
        assert_allclose(model.normalize(same), expected, atol=1e-6)
    assert_array_equal(model.denormalize(expected), pictures, strict=True)


def test_a_sampler_over_denoise_is_the_engines_ddim(model, points):
    times = np.linspace(1, 1e-3, 300)
    x = points[:1]
    for now, then in zip(times, times[1:], strict=False):
        clean = model.denoise(x, now)
        mean, std = model.marginal(now)
        next_mean, next_std = model.marginal(then)
        x = next_mean * clean + next_std * (x - mean * clean) / std
    ours = model.denormalize(model.denoise(x, times[-1]), float=True)
    theirs = model.decode(points[:1], sampler="ddim", steps=300, spacing="uniform", float=True)
    assert theirs.std() > 0.1 and np.abs(ours - theirs).mean() < 0.005


def test_the_product_is_the_scores_derivative(model, points):
    v, direction = np.random.default_rng(1).standard_normal((2, *points.shape))
    change = (model.score(points + 1e-2 * direction, 0.3) - model.score(points - 1e-2 * direction, 0.3)) / 2e-2
    assert_allclose((model.vjp(points, 0.3, v) * direction).sum((1, 2, 3)), (v * change).sum((1, 2, 3)), atol=0.05)


def test_each_point_has_its_own_class_in_any_batch(model, points):
    together = model.score(points, 0.4, class_=["bag", 0, "Sneaker"], batch=2)
    for index, number in enumerate([8, 0, 7]):
        assert_allclose(together[index], model.score(points, 0.4, class_=number)[index], atol=1e-4)
    assert_array_equal(model.sample(class_=[8, 8], steps=2), model.sample(2, class_="bag", steps=2))


def test_a_kept_plan_forgets_the_last_calls_condition(points):
    model = se.load("small-classes", device="cpu")
    plain = model.score(points, 0.4, class_=1)
    assert not np.allclose(model.score(points, 0.4, class_=1, guidance=3), plain, atol=1e-3)
    assert_array_equal(model.score(points, 0.4, class_=1), plain)
    with pytest.raises((ValueError, se.EngineError), match="class"):
        model.score(points, 0.4)


def test_threads_share_a_model(model, points):
    def work(index):
        return model.score(points, 0.1 + index / 20) if index % 3 else model.sample(2, seed=index, steps=2)

    with ThreadPoolExecutor(4) as pool:
        for index, result in enumerate(pool.map(work, range(16))):
            assert_array_equal(result, work(index))


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda model, x: model.score(x.transpose(0, 2, 3, 1), 0.4), ValueError, r"\(N, 1, 28, 28\)"),
        (lambda model, x: model.score(x[:0], 0.4), ValueError, "shape"),
        (lambda model, x: model.score(x * np.nan, 0.4), se.EngineError, "not finite"),
        (lambda model, x: model.score(x, 7), se.EngineError, "time"),
        (lambda model, x: model.score(x), TypeError, "t or sigma"),
        (lambda model, x: model.denoise(x, sigma=1e6), ValueError, "nearest"),
        (lambda model, x: model.score(x, 0.4, class_=[1, 2]), ValueError, "2 conditions for 3"),
        (lambda model, x: model.score(x, 0.4, condition=x), ValueError, "does not fit"),
        (lambda model, x: model.sample(1, stepz=3), TypeError, "did you mean `steps`"),
        (lambda model, x: model.sample(1, sampler="dim"), ValueError, "ddim"),
        (lambda model, x: model.sample(0), ValueError, "count"),
        (lambda model, x: model.sample(1, class_="hat"), ValueError, "sneaker"),
        (lambda model, x: model.encode(np.array(["a"])), TypeError, "numbers"),
        (lambda model, x: se.load("missing.safetensors"), FileNotFoundError, "missing"),
        (lambda model, x: se.load(device="tpu"), ValueError, "tpu"),
    ],
)
def test_a_mistake_is_an_ordinary_exception(model, points, call, error, cause):
    with pytest.raises(error, match=cause):
        call(model, points)


def test_a_keyword_without_effect_warns_at_the_callers_line(model):
    with pytest.warns(se.EngineWarning, match="sampling.snr has no effect") as caught:
        model.sample(1, steps=1, snr=0.3)
    assert caught[0].filename == __file__


def test_a_run_of_the_same_name_does_not_hide_the_bundled_model(tmp_path, monkeypatch, tiny):
    monkeypatch.chdir(tmp_path)
    se.train(out="small", steps=0, size=8, **tiny)
    assert se.load(device="cpu").shape == (1, 28, 28)
    assert se.load("small", device="cpu").shape == (1, 8, 8)


def test_each_point_may_have_a_noise_level_of_its_own(model, points):
    x = np.concatenate([points, points])[:3]
    levels = np.array([0.2, 0.9, 0.5])
    for call in (model.score, model.denoise):
        for name in ("t", "sigma"):
            alone = [call(x[[index]], **{name: level}) for index, level in enumerate(levels)]
            together = call(x, batch=2, **{name: levels.reshape(3, 1, 1, 1)})
            assert_allclose(together, np.concatenate(alone), rtol=1e-3, atol=1e-3)
        with pytest.raises(ValueError, match="one for each"):
            call(x, levels[:2])
