"""Calling the user's code, so that whatever it raises reaches the user as it was raised.

On its way out, an exception passes handlers that are meant for the library's own errors, and
generators, which turn a ``StopIteration`` into a ``RuntimeError``. So it travels inside a
`UserCodeError`, which none of them knows, and is unpacked where the public call ends.
"""

import os
import threading
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any
from weakref import WeakValueDictionary

from .threads import stop_if_abandoned

#: The attribute that is set on an exception to mark it as raised by the user's code.
_USERS = "_came_from_an_operator"

#: Whether the running code is inside a public call, whose end will unpack a `UserCodeError`.
_is_in_call: ContextVar[bool] = ContextVar("is_in_call", default=False)

#: The locks of the user's operators, by their ids. An entry lasts while an adapter holds its lock.
_locks: WeakValueDictionary[tuple[int, int], Any] = WeakValueDictionary()
_registering = threading.Lock()


class UserCodeError(Exception):
    """Carries its one argument, an exception of the user's, through the library."""


def is_from_user(error: BaseException) -> bool:
    """Say whether an `error` that has left a public call came out of the user's own code."""
    return _USERS in error.__dict__


def call_user(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function of the user's. It may itself call the library, and catch what that raises."""
    stop_if_abandoned()
    is_in_call, token = _is_in_call.get(), _is_in_call.set(False)
    try:
        return function(*args)
    except BaseException as error:
        error.__dict__[_USERS] = True
        if is_in_call:
            raise UserCodeError(error) from error
        raise
    finally:
        _is_in_call.reset(token)


def on_worker(function: Callable[..., Any], *args: Any) -> Any:
    """Run part of a call in another process, from which a `UserCodeError` is sent back packed."""
    token = _is_in_call.set(True)
    try:
        return function(*args)
    finally:
        _is_in_call.reset(token)


class PublicCall:
    """The context of a public call. The outermost one unpacks the user's exceptions."""

    def __enter__(self) -> None:
        self._is_outermost, self._token = not _is_in_call.get(), _is_in_call.set(True)

    def __exit__(self, kind: object, carrier: BaseException | None, traceback: object) -> None:
        _is_in_call.reset(self._token)
        if not (self._is_outermost and isinstance(carrier, UserCodeError)):
            return
        error = carrier.args[0]
        if error.__traceback__ is None:
            # It was pickled, and the carrier has what is left of the worker's traceback.
            raise error.with_traceback(carrier.__traceback__) from carrier.__cause__
        context = error.__context__
        try:
            raise error
        finally:
            error.__context__ = context


def shared_lock(owners: Iterable[object]) -> Any:
    """Return the lock that all adapters share which call into any of these `owners`."""
    # A forked child must not wait for a lock that a thread of its parent held.
    keys = [(os.getpid(), id(owner)) for owner in owners]
    with _registering:
        lock = next(filter(None, map(_locks.get, keys)), None) or threading.RLock()
        for key in keys:
            _locks.setdefault(key, lock)
    return lock
