"""The flags that name held-out rows, which a shell may expand into several words."""

from __future__ import annotations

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


class CommandWithHeldOut(click.Command):
    """In `train a --test b c`, c is test data too, where click would have it trained on.

    In `train --test b c` it is the only data to train on, and stays that.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        greedy = _with_flags_repeated(args)
        has_data = greedy != args and self.make_parser(ctx).parse_args(list(greedy))[0].get("data")
        return super().parse_args(ctx, greedy if isinstance(has_data, tuple) and has_data else args)


def _with_flags_repeated(args: list[str]) -> list[str]:
    words, flag = list[str](), ""
    for at, word in enumerate(args):
        if word == "--":
            return words + args[at:]
        if word.startswith("-"):
            flag = word.partition("=")[0]
        elif flag in _FLAGS and words[-1] != flag:
            words.append(flag)
        words.append(word)
    return words
