"""Writes five days of a made-up shop's click log, as logs/day=1 to logs/day=5."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet

ROWS_PER_DAY, SITES, USERS = 5_000, 40, 500
THINGS = ["shoes", "boots", "socks", "coats", "lamps", "chairs", "tents", "bikes"]
KINDS = ["Red", "Warm", "Light", "Used", "Small", "Smart"]
OFFERS = ["", "on sale", "with free delivery", "with costly delivery", "sold out"]
TAGS = ["new", "outdoor", "gift", "eco", "premium"]


def one_day(random: np.random.Generator) -> pa.Table:
    def draw(count: int) -> np.ndarray:
        return random.integers(count, size=ROWS_PER_DAY)

    site, user, is_phone = draw(SITES), draw(USERS), draw(2) == 1
    kind, thing, offer = draw(len(KINDS)), draw(len(THINGS)), draw(len(OFFERS))
    has_tag = random.random((ROWS_PER_DAY, len(TAGS))) < 0.25
    price = random.lognormal(3.5, 1, ROWS_PER_DAY).round(2)

    score = -2 + 0.7 * np.sin(site) + 0.6 * np.sin(user) + np.array([0, 1, 0.7, -0.5, -2])[offer]
    score += has_tag @ [0.4, 0, 0.8, 0, -0.6] - 0.3 * (np.log(price) - 3.5) ** 2
    score += 1.5 * (is_phone & (thing == THINGS.index("shoes")))
    titles = zip(kind, thing, offer, strict=True)
    return pa.table(
        {
            "clicked": (score + random.logistic(size=ROWS_PER_DAY) > 0).astype(int),
            "user": [f"u{number}" for number in user],
            "site": site,
            "device": np.where(is_phone, "phone", "desktop"),
            "title": [f"{KINDS[k]} {THINGS[t]} {OFFERS[o]}".strip() for k, t, o in titles],
            "tags": [np.compress(row, TAGS).tolist() for row in has_tag],
            "price": price,
        }
    )


for day in range(1, 6):
    (folder := Path(f"logs/day={day}")).mkdir(parents=True, exist_ok=True)
    pyarrow.parquet.write_table(one_day(np.random.default_rng(day)), folder / "part-0.parquet")
