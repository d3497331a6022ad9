"""What a reader has to say: notes on what it did, and warnings that the user should act on."""

import logging
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Messages:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


_collected: ContextVar[Messages | None] = ContextVar("collected", default=None)
# Flags that the command lacks or that do not apply to the file, and flags that were given already.
_not_advised: ContextVar[tuple[set[str], set[str]]] = ContextVar("not_advised")


@contextmanager
def collecting() -> Iterator[Messages]:
    """Within this block, notes are collected and not logged. Warnings are both."""
    messages = Messages()
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


@contextmanager
def never_advising(absent: Collection[str] = (), given: Collection[str] = ()) -> Iterator[None]:
    """Within this block, `advice` to use these options is left out."""
    outer_absent, outer_given = _not_advised.get((set(), set()))
    token = _not_advised.set((outer_absent.union(absent), outer_given.union(given)))
    try:
        yield
    finally:
        _not_advised.reset(token)


def advice(text: str, even_if_given: bool = False) -> str:
    """A part of a message that names flags, or nothing if the user cannot follow it.

    The readers serve many commands, and not every command has every flag.
    """
    absent, given = _not_advised.get((set(), set()))
    named = {flag.replace("-", "_") for flag in re.findall(r"--([a-z-]+)", text)}
    return text if named.isdisjoint(absent) and (even_if_given or named.isdisjoint(given)) else ""


def note(message: str) -> None:
    if messages := _collected.get():
        messages.notes.append(message)
    else:
        logger.info("%s", message)


def warn(message: str) -> None:
    logger.warning("%s", message)
    if messages := _collected.get():
        messages.warnings.append(message)


def listed(names: Sequence[str], most: int = 20) -> str:
    """The first few names, quoted and cut short, for a message."""
    shown = ", ".join(repr(name[:30]) for name in names[:most] if name)
    return shown + (", ..." if len(names) > most else "")
