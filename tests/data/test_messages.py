import pickle

import pandas as pd
import pytest
import torch

import trk_torch as trk
from tests.support import sample


class FromOne(trk.Wording):
    row_suffix = ""

    def row(self, row):
        return str(row + 1)

    def option(self, name, value):
        return f"<{name} {value}>"


def test_an_error_carries_its_rows_and_columns_through_a_pickle():
    X, y = sample()
    X[[3, 7], 1] = torch.nan
    with pytest.raises(trk.DataError) as caught:
        trk.fit(pd.DataFrame(X, columns=["a", "{rows}"]), y)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.rows, error.columns) == ((3, 7), ("{rows}",))
    assert str(error).startswith("X has NaN or infinity in rows 3, 7 (from 0).")
    assert "rows 4, 8. Remove" in error.worded(FromOne())


def test_pairs_of_rows_and_options_can_be_reworded():
    X, y = sample()
    X[11] = X[4]
    with pytest.raises(trk.DataError) as caught:
        trk.fit(X, y, config=trk.Config(noise="none"))
    text = caught.value.worded(FromOne())
    assert text.startswith("Rows 5 and 12 have")
    assert "<noise auto>" in text


def test_a_warning_and_the_summary_say_the_same():
    X, y = sample()
    X, y = torch.cat([X, torch.ones(20, 1)], 1)[[*range(20), 2]], y[[*range(20), 2]]
    with pytest.warns(trk.FitWarning) as caught:
        model = trk.fit(X, y, penalty=None, input_names=["a", "b", "idle"])
    assert (caught[0].message.rows, caught[0].message.columns) == ((20,), ("idle",))
    assert "Rows 21 repeat" in caught[0].message.worded(FromOne())
    assert "Rows 21 repeat" in model.summary(FromOne())


def test_names_must_match_the_columns():
    with pytest.raises(ValueError, match=r"input_names.*2 names"):
        trk.fit(*sample(), input_names=["a"])
