"""Keeping an operator on every Dask worker. Importing this module imports Dask.

A plugin reaches each worker once, those that start or restart later included. Scattered data
would not do: Dask drops idle copies and sends them again, and loses the last with its worker.
"""

import pickle
from collections.abc import Callable
from typing import Any, cast

from distributed import WorkerPlugin, get_worker

from operator_adapters import on_worker, use_workers

from ..probes import Probes


class ProbesPlugin(WorkerPlugin):
    """Unpickles its `Probes` when it arrives on a worker."""

    probes: Probes

    def __init__(self, token: str, payload: bytes) -> None:
        self.token, self.payload = token, payload

    def setup(self, worker: Any) -> None:
        self.probes, self.payload = pickle.loads(self.payload), b""


def run_probes(token: str, method: Callable[..., Any], *task: Any) -> Any:
    """Run a task with the probes that were registered under `token`."""
    # Dask runs a task on each thread that it was given, so a task takes no others.
    with use_workers(1):
        return on_worker(method, cast(ProbesPlugin, get_worker().plugins[token]).probes, *task)
