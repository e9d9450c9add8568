"""What long work is made of: generators that the loop steps, and threads for what cannot be sliced."""

import threading
from collections.abc import Callable, Generator
from typing import Generic, TypeVar

Result = TypeVar("Result")

# A step yields true if it only waited, so that the loop may sleep.
Steps = Generator[bool | None, None, Result]


class Background(Generic[Result]):
    """A call in a thread of its own, which must not touch the map. A stalled disk cannot keep the process alive."""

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
        """Of a call that is done: what it returned, or else it raises what that raised."""
        if self.error:
            raise self.error
        return self._results[0]

    def wait(self) -> Steps[Result]:
        while not self.done:
            yield True
        return self.result

    def _run(self, call: Callable[[], Result]) -> None:
        try:
            self._results.append(call())
        except Exception as error:
            self.error = error
