"""The flags that name held-out rows, which a shell may expand into several words."""

from __future__ import annotations

import logging
from itertools import takewhile

import click

test_flag = click.option(
    "--test",
    metavar="DATA",
    multiple=True,
    help="Report how well the model predicts these rows. Repeatable.",
)
validate_flag = click.option(
    "--validate",
    metavar="DATA",
    multiple=True,
    help="Score each C on these rows, in place of folds. Repeatable.",
)
_FLAGS = ("--test", "--validate")
_log = logging.getLogger(__name__)


class CommandWithHeldOut(click.Command):
    """In `train a --test b c`, c is test data too, where click would have it trained on.

    In `train --test b c` it is the only data to train on, and stays that. Since the words
    cannot tell what a shell's pattern made, a note says how any doubtful ones were taken.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        doubtful, greedy = _following_names(args), []
        for at, word in enumerate(args):
            greedy += [doubtful[at], word] if at in doubtful else [word]
        data = doubtful and self.make_parser(ctx).parse_args(list(greedy))[0].get("data")
        is_greedy = isinstance(data, tuple) and bool(data)
        rest = super().parse_args(ctx, greedy if is_greedy else list(args))
        if len(doubtful) > (0 if is_greedy else 1):
            at, flag = min(doubtful.items())
            names = args[at] + f" and {len(doubtful) - 1:,} more" * (len(doubtful) > 1)
            fate = "also takes" if is_greedy else "takes one name here, so training takes"
            _log.info("note: %s %s %s", flag, fate, names)
        return rest


def _following_names(args: list[str]) -> dict[int, str]:
    """The flag, by the place of each name but its first. No shell expands --test=PATTERN."""
    found, flag = {}, ""
    for at, word in enumerate(takewhile("--".__ne__, args)):
        if word.startswith("-"):
            flag = word
        elif flag in _FLAGS and args[at - 1] != flag:
            found[at] = flag
    return found
