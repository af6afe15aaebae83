"""An event loop whose clock jumps to the next timer, and which has no other thread."""

import asyncio
import selectors
from concurrent.futures import Future


class Inline:
    """An executor that works at once."""

    def submit(self, work, *arguments):
        future = Future()
        try:
            future.set_result(work(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future

    def shutdown(self, *_, **__):
        pass


class _Selector(selectors.DefaultSelector):
    now = 1e8  # Later than any real monotonic time.

    def select(self, timeout=None):
        assert timeout is not None, "nothing will ever happen"
        self.now += timeout and timeout + 1e-7
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        super().__init__(_Selector())
        self._clock_resolution = 1e-7

    def time(self):
        return self._selector.now

    def run_in_executor(self, _, work, *arguments):
        return asyncio.wrap_future(Inline().submit(work, *arguments), loop=self)
