"""Small files that make large models."""

import numpy as np

HASHED = ["birds.csv", "--label=species", "--hash=island,sex", "--missing=drop-row"]
HASHED += ["--loss=logistic"]


def write_birds(path):
    random, lines = np.random.default_rng(0), ["species,island,mass,sex"]
    for row in range(300):
        mass, sex = 3000 + 500 * (row % 3) + random.normal(0, 300), ["f", "m", ""][row % 20 // 9]
        lines.append(f"{'abc'[row % 3]},{random.choice(list('xyz'))},{mass:.0f},{sex}")
    path.write_text("\n".join(lines) + "\n")


def write_ids(path):
    """60,000 values in 400 classes. Returns the arguments of a job on them."""
    path.write_text("y,id\n" + "".join(f"{row % 400},i{row}\n" for row in range(60_000)))
    return [path.name, "--hash=id", "--hash-bits=31", "--loss=softmax"]


def write_wide(path, width, classes=2, rows=800, entries=20):
    random = np.random.default_rng(0)
    with path.open("w") as file:
        for row in range(rows):
            columns = np.unique([*random.integers(1, width, entries), width - row % 2]).tolist()
            file.write(f"{row % classes} {' '.join(f'{column}:1' for column in columns)}\n")
    return path
