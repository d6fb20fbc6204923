"""Keeping Ctrl-C. CasADi's Python layer swallows it in places, or turns it into another error."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType


@contextlib.contextmanager
def kept_interrupts() -> Iterator[Callable[[], None]]:
    """Whatever the handler of SIGINT raises within is raised again at the end, and by the function that is yielded."""
    raised: list[BaseException] = []

    def check() -> None:
        if raised:
            raise raised[0] from None

    earlier = signal.getsignal(signal.SIGINT)
    if not callable(earlier) or threading.current_thread() is not threading.main_thread():
        yield check
        return

    def note(number: int, frame: FrameType | None) -> None:
        try:
            earlier(number, frame)
        except BaseException as error:
            raised.append(error)
            raise

    signal.signal(signal.SIGINT, note)
    try:
        yield check
    finally:
        signal.signal(signal.SIGINT, earlier)
        check()
