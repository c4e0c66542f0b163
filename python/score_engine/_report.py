"""Errors, warnings, notes and progress. The native half calls these."""

import contextlib
import contextvars
import inspect
import os
import sys
import time
import warnings
from collections.abc import Iterator

# Work that is shorter than this shows no progress.
SECONDS_BEFORE_PROGRESS = 1.0
# Where a line cannot be rewritten, as in a log, progress is printed this often.
SECONDS_BETWEEN_LOG_LINES = 10.0

_is_always_quiet = False
_is_call_quiet = contextvars.ContextVar("is_call_quiet", default=False)


class EngineError(RuntimeError):
    """The engine could not do what was asked. A wrong argument raises ValueError or TypeError instead."""


class EngineWarning(UserWarning):
    """The result may be other than you expect."""


def set_quiet(quiet: bool = True) -> None:
    """Hides notes and progress from now on, as `quiet=True` does for one call. Warnings stay."""
    global _is_always_quiet
    _is_always_quiet = quiet


@contextlib.contextmanager
def quietly(quiet: bool) -> Iterator[None]:
    token = _is_call_quiet.set(quiet)
    try:
        yield
    finally:
        _is_call_quiet.reset(token)


def is_quiet() -> bool:
    return _is_always_quiet or _is_call_quiet.get() or sys.stderr is None


def note(text: str) -> None:
    if not is_quiet():
        print(text, file=sys.stderr)


def warn(text: str) -> None:
    """Warns at the caller's own line."""
    package = os.path.dirname(__file__)
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(text, EngineWarning, stacklevel=level)


class Progress:
    """One line on stderr, which a terminal or a notebook rewrites in place."""

    def __init__(self, what: str, done: int, total: int) -> None:
        self.what = what
        self.first = done
        self.total = total
        self.started = time.monotonic()
        self.last_printed = self.started
        self.width = 0

    def update(self, done: float, details: str) -> None:
        now = time.monotonic()
        if is_quiet() or now - self.started < SECONDS_BEFORE_PROGRESS or done <= self.first:
            return
        seconds_left = (now - self.started) * (self.total - done) / (done - self.first)
        line = " ".join(f"{self.what} {int(done)}/{self.total}, {details} {seconds_left:.0f} s left".split())
        if sys.stderr.isatty() or "ipykernel" in sys.modules:
            self.width = max(self.width, len(line))
            print(f"\r{line:{self.width}}", end="", file=sys.stderr, flush=True)
        elif now - self.last_printed > SECONDS_BETWEEN_LOG_LINES:
            self.last_printed = now
            print(line, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self.width:
            print("\r" + " " * self.width, end="\r", file=sys.stderr, flush=True)
