"""The server's own settings, as opposed to a job's."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class ServerSettings:
    """Each is the flag of the same name."""

    listen: str
    health: str | None
    http: str | None
    workers: int
    pool: bool
    fixed_workers: bool | None
    """None if neither flag was given."""
    move_after: float
    memory: int | None
    state_dir: str | None
    checkpoint_every: float
    worker_timeout: float
    order_timeout: float
    silence_timeout: float
    allow_identical_shards: bool
    supervised: bool
    """Its parent deals one data set among the workers."""
    exit_when_done: bool
    signal_exit_code: int | None
