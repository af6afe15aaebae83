"""Rows on which a careless cross-validation chooses wrongly, or stops."""

import numpy as np
import pandas as pd

from ps.selection.in_process import CrossValidation
from support.records import record

from . import reference


def rare_positives(rows=1000, shift=1.0):
    """2% are positive, and lie `shift` away in each of four of the columns."""
    X, y = np.random.default_rng(0).normal(size=(rows, 8)), np.where(np.arange(rows) % 50, -1, 1)
    X[y > 0, :4] += shift
    return X, y


def coin_flip_groups(groups=60, size=6):
    """A column names each group, and nothing else tells its label. The groups are interleaved."""
    qids = np.tile(np.arange(groups), size)
    return np.eye(groups)[qids], np.random.default_rng(0).choice([-1, 1], groups)[qids], qids


def lone_class(classes):
    """Class 9 has one row."""
    X = np.random.default_rng(0).normal(size=(90, 3))
    y = np.argmax(X[:, : classes - 1], axis=1)
    y[7] = 9
    return X, y


def daily_clicks(rows=240):
    """Four days of 30 users. Most of the columns are noise, so the best C is not the largest."""
    random = np.random.default_rng(0)
    clicks = pd.DataFrame(random.normal(size=(rows, 12)).round(3)).add_prefix("x")
    label = (clicks.x0 - clicks.x1 + random.logistic(size=rows) > 0.5).astype(int)
    users = [f"user {number}" for number in random.integers(30, size=rows)]
    return clicks.assign(user=users, label=label, day=1 + np.arange(rows) * 4 // rows)


def write_days(folder, clicks):
    for day, rows in clicks.groupby("day"):
        (folder / f"day={day}").mkdir(parents=True)
        rows.drop(columns="day").to_csv(folder / f"day={day}/rows.csv", index=False)


def fold_of_rows(data, count, **settings):
    """As `cocoa cv` deals them on one machine, with -1 for a row that is never held out."""
    folds = CrossValidation(record(data), count, None, settings).folds
    held_out = np.array([fold.is_held_out(record(data)) for fold in folds])
    assert held_out.sum(axis=0).max() == 1
    return np.where(held_out.any(axis=0), held_out.argmax(axis=0), -1)


def write_groups(path, X, y, qids):
    lines = (line.partition(" ") for line in reference.libsvm_text(X, y, 1).splitlines())
    rows = zip(lines, qids, strict=True)
    path.write_text("".join(f"{label} qid:{qid} {rest}\n" for (label, _, rest), qid in rows))
    return path


def means_of(model, X, y, weights=None):
    """The mean prediction and label. Of more than two classes, those of the one that it names."""
    if model.classes is None:
        pair = model.predict(X), y
    elif len(model.classes) == 2:
        pair = model.predict_proba(X)[:, 1], y == model.classes[1]
    else:
        pair = model.predict_proba(X).max(axis=1), y == model.predict(X)
    means = np.average(pair, axis=1, weights=weights)
    return {"mean_prediction": means[0], "mean_label": means[1]}


def flattened(evaluation):
    """What `evaluate --json` printed, as numbers that `pytest.approx` can compare."""
    bins = enumerate(evaluation.pop("calibration", ()))
    return evaluation | {(at, name): x for at, of_bin in bins for name, x in of_bin.items()}
