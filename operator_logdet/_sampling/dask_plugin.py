"""Keeping an operator on every Dask worker. Importing this module imports Dask.

A plugin reaches each worker once, those that start or restart later included. Scattered data
would not do: Dask drops idle copies and sends them again, and loses the last with its worker.
"""

import pickle
from collections.abc import Callable
from typing import Any, cast

from distributed import WorkerPlugin, get_worker

from .probes import Probes


class ProbesPlugin(WorkerPlugin):
    """Unpickles its `Probes` when it arrives on a worker."""

    probes: Probes

    def __init__(self, payload: bytes) -> None:
        self.payload = payload

    def setup(self, worker: Any) -> None:
        self.probes, self.payload = pickle.loads(self.payload), b""


def run_probes(token: str, method: Callable[..., Any], *task: Any) -> Any:
    """Run a task with the probes that were registered under `token`."""
    return method(cast(ProbesPlugin, get_worker().plugins[token]).probes, *task)
