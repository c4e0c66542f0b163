"""DataFrames, which mean what their files mean."""

import numpy as np
import pandas as pd
import pytest
import score_engine as se
from pandas.testing import assert_frame_equal


@pytest.fixture
def frame():
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": np.arange(100, 160),
            "price": random.lognormal(3, 1, 60).round(2).astype(np.float32),
            "rooms": pd.array([None if row % 7 == 0 else row % 4 for row in range(60)], "Int64"),
            "town": pd.Categorical(random.choice(["=a", "b c", "None"], 60)),
            "sold": random.random(60) < 0.5,
            "time": pd.to_datetime(random.integers(1.7e12, 1.71e12, 60), unit="ms", utc=True),
        }
    )


def test_a_frame_gives_the_model_that_its_files_give(engine, tiny, frame):
    frame.to_csv("t.csv", index=False)
    frame.to_parquet("t.parquet")
    sources = [frame, "t.csv", "t.parquet", frame.iloc[::-1, ::-1]]
    models = [se.train(source, f"run{index}", steps=3, **tiny) for index, source in enumerate(sources)]
    drawn = [model.sample(30, steps=3) for model in models]
    for other in drawn[1:]:
        assert_frame_equal(other[drawn[0].columns], drawn[0])
    assert [dtype.kind for dtype in drawn[0].dtypes] == ["f", "i", "O", "b", "M"]
    engine("sample run0 --count 30 --steps 3 --where town=None --out theirs.parquet")
    ours = models[0].sample(30, steps=3, where={"town": "None"})
    assert_frame_equal(pd.read_parquet("theirs.parquet"), ours, check_dtype=False)
    with pytest.raises(ValueError, match="town, time"):
        models[0].sample(1, steps=1, frame=False)


def test_filling_in_keeps_what_is_known(engine, tiny, frame):
    model = se.train(frame, "run", steps=3, column={"rooms": "integer"}, **tiny)
    part = frame.iloc[[7, 3, 14]]
    filled = model.inpaint(part, steps=3, draws=2, mean="mean.csv")
    assert filled.index.tolist() == [7, 7, 3, 3, 14, 14]
    assert filled.rooms.notna().all()
    for name in ["id", "price", "town", "sold", "time"]:
        assert filled[name][::2].tolist() == part[name].tolist()
    assert pd.read_csv("mean.csv").rooms.tolist() == filled.rooms.to_numpy().reshape(3, 2).mean(1).tolist()


def test_numbers_stay_an_array_and_meet_the_model_by_their_headings(engine, tiny):
    numbers = pd.DataFrame(np.random.default_rng(0).normal([0, 5], size=(50, 2)), columns=["b", "a"])
    model = se.train(numbers, "run", steps=1, **tiny)
    drawn = model.sample(4, steps=2)
    assert (drawn.shape, drawn.dtype) == ((4, 2), np.float32)
    np.testing.assert_array_equal(model.sample(4, steps=2, frame=True)[["b", "a"]].to_numpy(np.float32), drawn)
    np.testing.assert_array_equal(model.normalize(numbers[["a", "b"]]), model.normalize(numbers.to_numpy()))
    filled = model.inpaint(np.ma.masked_equal([[0.25, 9]], 9), steps=2)
    assert filled[0, 0] == 0.25 and filled[0, 1] != 9


@pytest.mark.parametrize("labels", [np.ma.masked_equal([0, 1, 9], 9), ["a", "b", float("nan")], ["a", None, "b"]])
def test_a_missing_label_is_no_class(engine, tiny, labels):
    with pytest.raises(ValueError, match="some labels"):
        se.train(np.eye(3, 2), "run", labels=labels, condition="labels", steps=1, **tiny)
