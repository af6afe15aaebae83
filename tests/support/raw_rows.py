"""Raw rows for every step of the encoding, and models of them with random weights."""

import numpy as np

import ps

from .records import model_of, record

STEPS = {
    "one_hot": ["city"],
    "hash": ["site", "tags"],
    "tokens": ["title"],
    "ngrams": 3,
    "bins": ["price=4"],
    "cross": ["site:title", "city:price:tags", "hour:price"],
    "hash_bits": 30,
}
_WORDS = ["red", "Shoes", "SALE", "été", "ÉTÉ", "İyi", "ΟΔΟΣ", "東京", "हिन्दी", "வா", "a_1", "50%"]
_SITES = ["7", "7.0", "007", "-0.0", "TRUE", "True", "NA", " x ", "São Paulo", "2026-01", "a & b=c"]


def raw_rows(count, seed=0):
    """All their text is in NFC."""
    random = np.random.default_rng(seed)

    def some(choices, most):
        return random.choice(choices, random.integers(most + 1)).tolist()

    return [
        {
            "size": float(random.normal()),
            "city": str(random.choice(["Oslo", "a=b", " 東京", "false", "3.0"])),
            "site": str(random.choice(_SITES)),
            "tags": some(["a", "b", "", " 7.0", "é"], 4),
            "title": str(random.choice([" ", ", ", "-\n"])).join(some(_WORDS, 6)),
            "price": float(random.choice([np.nan, -1, 0.5, 1.5, 2, 30])),
            "hour": int(random.integers(3 + seed % 3)),
            "label": int(random.integers(2)),
        }
        for _ in range(count)
    ]


def random_model(data, classes=2, scale=False, normalize=False, **flags):
    """Every weight differs, so that any wrong feature shows."""
    table, random = record(ps.read_data(data, **flags)).table, np.random.default_rng(0)
    shape = (classes,) if classes > 2 else ()
    return model_of(
        coef=random.normal(size=(*shape, table.width)) / 4,
        intercept=random.normal(size=shape)[()],
        classes=np.arange(classes) if classes else None,
        loss={0: "poisson", 2: "logistic"}.get(classes, "softmax"),
        index_base=None,
        scale=random.uniform(0.5, 2, table.width) if scale else None,
        normalize=normalize,
        table=table,
    )


def onnx_inputs(session, rows):
    def column(given):
        cells = [row[given.name] for row in rows]
        if given.type != "tensor(string)":
            return np.array(cells, np.float64).reshape(len(rows), given.shape[1])
        lists = [cell if isinstance(cell, list) else [cell] for cell in cells]
        text = np.full((len(rows), given.shape[1] or max(map(len, lists), default=0)), "", object)
        for line, items in zip(text, lists, strict=True):
            line[: len(items)] = ["" if item is None else str(item) for item in items]
        return text

    return {given.name: column(given) for given in session.get_inputs()}
