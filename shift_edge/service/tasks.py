"""Long-running work: tasks that the loop runs step by step, and background threads for work that blocks."""

import threading
from collections.abc import Callable, Generator
from typing import Generic, TypeVar

Result = TypeVar("Result")

# A task is a generator. It yields true after a step that only waited, so that the loop may sleep.
Task = Generator[bool | None, None, Result]


class BackgroundTask(Generic[Result]):
    """Runs a call that must not access the map. The thread is a daemon, so a stalled disk cannot block exit."""

    def __init__(self, call: Callable[[], Result]) -> None:
        self._results: list[Result] = []
        self.error: Exception | None = None
        self._thread = threading.Thread(target=self._run, args=(call,), daemon=True)
        self._thread.start()

    @property
    def done(self) -> bool:
        return not self._thread.is_alive()

    @property
    def result(self) -> Result:
        """The return value of the finished call. If the call raised, this raises the same error."""
        if self.error:
            raise self.error
        return self._results[0]

    def wait(self) -> Task[Result]:
        while not self.done:
            yield True
        return self.result

    def _run(self, call: Callable[[], Result]) -> None:
        try:
            self._results.append(call())
        except Exception as error:
            self.error = error
