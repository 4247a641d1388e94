"""Finds the line of the user's code that is responsible for an error."""

import linecache
import sys
from collections.abc import Iterable
from itertools import islice
from types import FrameType, TracebackType

from combdiff.errors import CombdiffError, Place

_LIBRARIES = ("combdiff", "numpy", "scipy", "contextlib")


def located(error: BaseException, doing: str) -> BaseException:
    """The error as a CombdiffError at the user's line. `doing` names what was being traced."""
    if not isinstance(error, Exception) or (isinstance(error, CombdiffError) and error.place is not None):
        return error
    is_ours = isinstance(error, CombdiffError)
    message = str(error) if is_ours else f"tracing {doing} raised {type(error).__name__}: {error}"
    found = CombdiffError(message, origin(error.__traceback__) or here())
    found.__cause__ = error.__cause__ if is_ours else error
    return found


def here() -> Place | None:
    """The innermost line of the user's that is running."""
    frames = []
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        frames.append((frame, frame.f_lasti))
        frame = frame.f_back
    return _first_of_the_user(frames)


def origin(traceback: TracebackType | None) -> Place | None:
    """The innermost line of the user's that an exception passed."""
    frames = []
    while traceback is not None:
        frames.append((traceback.tb_frame, traceback.tb_lasti))
        traceback = traceback.tb_next
    return _first_of_the_user(reversed(frames))


def _first_of_the_user(frames: Iterable[tuple[FrameType, int]]) -> Place | None:
    for frame, instruction in frames:
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES:
            code = frame.f_code
            line, _, offset, _ = next(islice(code.co_positions(), instruction // 2, None))
            line = line or code.co_firstlineno
            text = linecache.getline(code.co_filename, line, frame.f_globals).rstrip()
            # Python counts columns in bytes.
            column = len(text.encode()[: offset or 0].decode(errors="ignore")) + 1
            return Place(
                code.co_filename, line, column, text or f"(in `{code.co_name}`, whose text is not at hand)"
            )
    return None
