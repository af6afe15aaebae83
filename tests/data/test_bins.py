"""--bins in one process: from files, frames and binary shards, and as a model remembers it."""

import io
import sys

import numpy as np
import pandas as pd
import pytest

import ps
from ps.io.split.parts import split_files
from ps.io.storage.finding import find_files

NAMES = ["(-inf, 25)", "[25, 50)", "[50, 75)", "[75, inf)", "empty"]
FLAGS = {"bins": "price=4", "one_hot": "city"}


@pytest.fixture
def table():
    """Sorted by price, so that no batch has every bin. A few prices are empty."""
    random, price = np.random.default_rng(0), np.append(np.arange(100.0), [np.nan] * 4)
    label = (np.abs(price - 50) < 25) ^ (random.random(104) < 0.1)
    city, x = random.choice(["a", "b"], 104), random.integers(1, 9, 104)
    return pd.DataFrame({"price": price, "x": x, "city": city, "label": label.astype(int)})


def bins_in(data):
    """The name of each row's bin."""
    own = [(at, n) for at, n in enumerate(data.feature_names) if n.startswith("price=")]
    cells = data.X.toarray()[:, [at for at, _ in own]]
    assert (np.sort(cells) == [0] * (len(own) - 1) + [1]).all()
    return [own[at][1].removeprefix("price=") for at in cells.argmax(axis=1)]


def expected(prices):
    return [NAMES[4 if np.isnan(price) else min(max(int(price // 25), 0), 3)] for price in prices]


def write(table, path, **how):
    table.to_csv(path, index=False, **how)
    return path


def test_every_source_gives_the_same_bins(table, tmp_path, tiny_batches, monkeypatch):
    table.to_parquet(parquet := tmp_path / "t.parquet")
    whole = write(table, tmp_path / "t.csv", na_rep="NA")
    halves = [write(half, tmp_path / f"{len(half)}.csv") for half in (table[:30], table[30:])]
    dollars = table.assign(price=table.price.map("${:,.2f}".format, na_action="ignore"))
    commas = write(table, tmp_path / "commas.csv", sep=";", decimal=",", float_format="%.2f")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(whole.read_bytes())))
    for source in table, parquet, whole, halves, dollars, commas, "-":
        assert bins_in(ps.read_data(source, **FLAGS)) == expected(table.price)


def test_another_column_may_tell_the_decimal_mark(tmp_path):
    (path := tmp_path / "t.csv").write_text("price;x;label\n1.000;0,5;0\n2.000;1,5;1\n")
    assert bins_in(ps.read_data(path, bins="price")) == ["(-inf, 2000)", "[2000, inf)"]


def test_a_row_of_totals_does_not_count(tmp_path):
    (path := tmp_path / "t.csv").write_text("id,price,label\na,1,0\nb,2,1\nc,2,1\nTotal,5,2\n")
    with pytest.warns(UserWarning, match="totals"):
        data = ps.read_data(path, bins="price", drop="id")
    assert data.feature_names == ("price=(-inf, 2)", "price=[2, inf)", "price=empty")


def test_an_empty_cell_is_neither_dropped_nor_refused(table):
    assert bins_in(ps.read_data(table, **FLAGS, missing="drop-row")) == expected(table.price)
    assert set(bins_in(ps.read_data(table.assign(price=np.nan), **FLAGS))) == {"empty"}


def test_a_model_keeps_its_edges(table, tmp_path):
    ps.train(table, **FLAGS, loss="logistic").model.save(tmp_path / "model")
    model, later = ps.load_model(tmp_path / "model"), table.assign(price=table.price * 3 - 20)
    assert bins_in(ps.read_data(later, like=model)) == expected(later.price)
    for flags in {}, FLAGS:
        again = ps.train(later, warm_start=model, **flags).model
        assert list(again.feature_names) == list(model.feature_names)
    halved = ps.train(later, warm_start=model, bins="price=2").model
    assert "price=[130, inf)" in halved.feature_names
    with pytest.raises(ps.InputError, match="the model's own bins of 'price'"):
        model.predict(ps.read_data(later, **FLAGS))


def test_only_the_shards_of_one_split_go_together(table, tmp_path):
    def split(rows, name):
        files = find_files(write(rows, tmp_path / f"{name}.csv"))
        return split_files(files, 2, tmp_path / name, by_features=False, binary=True, **FLAGS)

    shards, others = split(table, "all"), split(table[:50], "half")
    assert bins_in(ps.read_data(shards)) == expected([*table.price[::2], *table.price[1::2]])
    with pytest.raises(ps.InputError, match="unlike bins of the column 'price'"):
        ps.read_data([shards[0], others[1]])


@pytest.mark.parametrize(
    ("bins", "cell", "cause"),
    [
        ("price=1", "2", "a count from 2 to 1,000 for 'price', not '1'"),
        ("price=1001", "2", "not '1001'"),
        ("price=many", "2", "not 'many'"),
        ("cost", "2", "no column 'cost' for --bins"),
        ("price", "cheap", "line 302, column 'price': 'cheap' is not a number"),
        ("price", "inf", "line 302, column 'price': inf is not a finite number"),
    ],
)
def test_bad_input_is_refused_with_its_cause(tmp_path, tiny_batches, bins, cell, cause):
    (path := tmp_path / "t.csv").write_text("price,label\n" + "1,0\n" * 300 + f"{cell},1\n")
    with pytest.raises(ps.InputError, match=cause):
        ps.read_data(path, bins=bins)
