"""`cbdsbl reproduce`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from cbdsbl.cli.shared.options import argument, flag, grouped, option
from cbdsbl.cli.shared.progress import progress_bar
from cbdsbl.cli.shared.workers import Workers, worker_options
from cbdsbl.errors import InputError, need_extra
from cbdsbl.study import table_one
from cbdsbl.study.experiments import EXPERIMENTS
from cbdsbl.study.sweep import Sweep

_NAMES = (*EXPERIMENTS, table_one.NAME)
_KNOWN = ", ".join(_NAMES)


@grouped("workers", worker_options)
def reproduce(
    out: Annotated[Path, option("Folder for the tables and plots.", "DIR")],
    workers: Workers,
    names: Annotated[list[str] | None, argument(f"Of {_KNOWN}; or 1 to 11.", "NAME")] = None,
    quick: Annotated[bool, flag("--quick", "Only 25 trials a point.")] = False,
    trials: Annotated[int | None, option("Trials a point, if not the paper's.", min=2)] = None,
    seed: Annotated[int, option("Seed of all the trials.", min=0, max=2**31 - 1)] = 0,
) -> None:
    """Repeat the paper's experiments. An interrupted run goes on where it was."""
    numbered = {str(number): name for number, name in enumerate(_NAMES, 1)}
    chosen = [numbered.get(name, name) for name in names or _NAMES]
    if unknown := [name for name in chosen if name not in _NAMES]:
        raise InputError(f"There is no experiment {unknown[0]}. Choose from {_KNOWN}.")
    need_extra("matplotlib", "plots", "cbdsbl reproduce")
    from cbdsbl.study.reproduce import run_experiment

    with workers as executor, progress_bar() as bar:

        def show(name: str, done: int, total: int) -> None:
            bar(f"{name}: {done} of {total} points", done, total)

        sweep = Sweep(executor, out / "batches")
        for name in chosen:
            run_experiment(name, sweep, out, partial(show, name), quick, trials, seed)
            print(f"Wrote {out / name}.csv and .png", flush=True)
