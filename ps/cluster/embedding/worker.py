"""A task's part: being a ranked worker on the rows that it holds."""

from __future__ import annotations

from concurrent.futures import Future

from ...data.record import DataRecord
from ...errors import ServerUnavailableError
from ..serving.row_worker import RowWorker
from .ticket import Ticket


def work(
    ticket: Ticket,
    rank: int,
    rows: DataRecord,
    threads: int | None = None,
    unwanted: Future[None] | None = None,
) -> None:
    """Blocks until the driver leaves its `EmbeddedServer` block, or `unwanted` is done.

    There may be no rows, or only one class. A task that takes the place of a lost one must bring
    the same rows in the same order.
    """
    worker = RowWorker(ticket.address, ticket.credentials)
    if unwanted:
        unwanted.add_done_callback(lambda _: worker.close())
    try:
        worker.serve(rows, rank, threads, ticket.patience)
    except ServerUnavailableError as error:
        raise ticket.unreachable(rank, error.cause) from None
