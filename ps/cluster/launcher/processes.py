"""The launcher's daemons: started, started again when they die, and never left behind."""

from __future__ import annotations

import logging
import math
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from typing import Self

from ...base import interrupts
from ...base.platform import check_daemons_can_run
from ...engine.supervision.lost_workers import Retries
from ...errors import CocoaError, InputError, ServerError

_log = logging.getLogger(__name__)
_POLL_SECONDS = 0.02
# Fewer than the server allows, since only this process can say what a worker died of.
_RESTARTS = 5
_ERROR_PREFIX = "error: "
_BAD_INPUT = 2


class Child:
    """It exits when its standard input closes, as that does however this process ends."""

    def __init__(
        self, name: str, command: list[str], environment: Mapping[str, str], relayed: set[str]
    ) -> None:
        self.name, self._command, self._environment = name, command, environment
        self._relayed, self._is_worker = relayed, "ps_worker" in command
        self.start()

    def start(self) -> None:
        self._last_words = ""
        self._process = subprocess.Popen(
            self._command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            # A local solver may print, and would block on a pipe that nobody reads.
            stderr=subprocess.STDOUT if self._is_worker else subprocess.PIPE,
            text=True,
            errors="replace",
            env=self._environment,
            process_group=0,  # Ctrl-C is for this process alone, which must still fetch the model.
        )
        self._relay = threading.Thread(target=self._relay_log, daemon=True)
        self._relay.start()

    def read_address(self) -> str:
        assert self._process.stdout is not None
        address: str = self._process.stdout.readline().strip()
        if not address:
            self._process.wait()
            raise self.failure() or ServerError()
        return address

    def failure(self) -> CocoaError | None:
        """Why it exited; None while it runs."""
        if (code := self._process.poll()) is None:
            return None
        self._relay.join()
        cause = self._last_words.removeprefix(_ERROR_PREFIX)
        if code == _BAD_INPUT:
            return InputError(cause)
        if code < 0:
            return ServerError(f"{self.name} was killed by signal {-code}")
        return ServerError(f"{self.name} exited with code {code}" + (cause and f": {cause}"))

    def terminate(self) -> None:
        """Ask it to stop, without waiting."""
        self._process.terminate()

    def kill(self) -> None:
        with self._process:
            self._process.kill()
            self._relay.join()

    def _relay_log(self) -> None:
        for line in map(str.rstrip, self._process.stderr or self._process.stdout or ()):
            self._last_words = line
            if not line.startswith(_ERROR_PREFIX) and line not in self._relayed:
                self._relayed.add(line)
                _log.info("%s", line)


class ChildProcesses:
    """A context manager, which kills every child at its end."""

    def __init__(self, variables: Mapping[str, str]) -> None:
        check_daemons_can_run()
        inherited = {
            key: value for key, value in os.environ.items() if not key.startswith("COCOA_")
        }
        self._environment = inherited | dict(variables)
        self._children: dict[Child, bool] = {}
        """With whether each is started again."""
        self._retries = Retries(_RESTARTS)
        self._relayed: set[str] = set()
        self._gap, self._is_over = math.inf, threading.Event()
        self._watcher: threading.Thread | None = None
        self.failure: CocoaError | None = None
        """The death that was not made good."""

    def start(self, name: str, module: str, flags: list[str], restarts: bool = False) -> Child:
        interrupts.check()
        # -P keeps a user's ps.py in the working directory from shadowing the package.
        command = [sys.executable, "-P", "-m", module, "--supervised", *flags]
        child = Child(name, command, self._environment, self._relayed)
        self._children[child] = restarts
        return child

    def watch(self, give_up: Callable[[Child], None]) -> None:
        """From now on, restart those that die. `give_up` is called on another thread."""
        self._watcher = threading.Thread(target=self._watch, args=(give_up,), daemon=True)
        self._watcher.start()

    def note_progress(self, gap: float) -> None:
        if gap < self._gap:
            self._gap = gap
            self._retries.renew()

    def _watch(self, give_up: Callable[[Child], None]) -> None:
        while not self._is_over.wait(_POLL_SECONDS):
            for child, restarts in list(self._children.items()):
                if (failure := child.failure()) is None:
                    continue
                may_pass = restarts and not isinstance(failure, InputError)
                if not (may_pass and self._retries.spend(child.name)):
                    self.failure = failure
                    give_up(child)
                    return
                _log.warning("warning: %s; starting it again", failure)
                child.kill()
                child.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with interrupts.held():
            self._is_over.set()
            if self._watcher is not None:
                self._watcher.join()
            for child in reversed(self._children):
                child.kill()
