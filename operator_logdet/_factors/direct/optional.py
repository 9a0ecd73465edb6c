"""Loading an optional solver's library, which may be missing or broken."""

from collections.abc import Callable
from functools import cached_property
from importlib.util import find_spec
from typing import Any


class OptionalLibrary:
    """What `load` returns from an optional `package`, if that is there and `load` succeeds."""

    def __init__(self, package: str, load: Callable[[], Any]) -> None:
        self._package, self._load, self._failure = package, load, ""

    @cached_property
    def _is_found(self) -> bool:
        try:
            return find_spec(self._package) is not None
        except Exception:  # Loading it will tell what is wrong.
            return True

    @cached_property
    def loaded(self) -> Any:
        """The library, or None."""
        if not self._is_found:
            return None
        try:
            return self._load()
        except Exception as error:  # For example, a build for another NumPy raises ValueError.
            self._failure = f"{type(error).__name__}: {error}"
            return None

    def may_load(self) -> bool:
        """Say, without importing it, whether the package is installed and has not failed."""
        return self._is_found and not self._failure

    def failure(self) -> str:
        """Return the error that loading it raised, or an empty string."""
        return self._failure
