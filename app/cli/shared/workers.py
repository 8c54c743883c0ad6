"""The options that say where a sweep runs."""

from concurrent.futures import Executor
from contextlib import AbstractContextManager
from typing import Annotated

from cbdsbl.cli.shared.options import option
from cbdsbl.errors import InputError
from cbdsbl.study.sweep import dask_workers, local_workers

Workers = AbstractContextManager[Executor]


def worker_options(
    jobs: Annotated[
        int | None, option("Local worker processes.", shown="one a core", min=1)
    ] = None,
    scheduler: Annotated[str | None, option("Run on this Dask cluster instead.", "ADDRESS")] = None,
) -> Workers:
    if scheduler and jobs:
        raise InputError("--jobs is for local workers. Give it or --scheduler, not both.")
    return dask_workers(scheduler) if scheduler else local_workers(jobs)
