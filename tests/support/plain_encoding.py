"""The keys of a raw row, in plain Python from the manual's words, and their features."""

import itertools
import unicodedata

import numpy as np
import scipy.sparse as sp
from sklearn.feature_extraction import FeatureHasher

FLAGS = {"tokens": ["title"], "ngrams": 2, "hash": ["tags"], "cross": [("title", "site")]}
ARGUMENTS = ["--tokens=title", "--ngrams=2", "--hash=tags", "--cross=title:site"]


def make_rows(count):
    random, words = np.random.default_rng(0), ["Red", "red,", "shoes", "für", "ÜBER", "a", "hat"]
    return [
        {
            "title": " ".join(title := random.choice(words, random.integers(6))),
            "site": f"s{random.integers(3)}",
            "tags": random.integers(9, size=random.integers(4)).tolist(),
            "y": int("hat" in title) ^ int(random.random() < 0.1),
        }
        for _ in range(count)
    ]


def words(cell):
    def is_in_word(char):
        return char == "_" or unicodedata.category(char)[0] in "LMN"

    runs = itertools.groupby(unicodedata.normalize("NFC", cell or ""), is_in_word)
    return ["".join(c.replace("İ", "I").lower() for c in run) for is_word, run in runs if is_word]


def categories(cell):
    """Of whole numbers, and of text that is no time and no other spelling of a number."""
    items = cell if isinstance(cell, list) else [cell]
    spelled = (unicodedata.normalize("NFC", str(it)).strip() for it in items if it is not None)
    return [item for item in spelled if item]


def keys(row, hash=(), tokens=(), ngrams=1, cross=()):
    """The flags are lists of columns, and `cross` one of tuples. Give a bin by its name."""
    found = [f"{name}={item}" for name in hash for item in categories(row[name])]
    for name in tokens:
        own = words(row[name])
        for n in range(1, ngrams + 1):
            found += [f"{name}={' '.join(own[at : at + n])}" for at in range(len(own) - n + 1)]
    for names in cross:
        parts = [
            [f"{name}={item}" for item in (words if name in tokens else categories)(row[name])]
            for name in sorted(names)
        ]
        found += [" & ".join(combination) for combination in itertools.product(*parts)]
    return found


def hashed(rows, hash_bits=20, **flags):
    """The hashed features of rows that are dicts."""
    hasher = FeatureHasher(2**hash_bits, input_type="string", alternate_sign=False)
    return sp.csr_array(hasher.transform([keys(row, **flags) for row in rows]))
