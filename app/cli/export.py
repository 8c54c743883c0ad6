"""`cbdsbl export`."""

import os
from collections import Counter
from pathlib import Path
from typing import Annotated

from cbdsbl.cli.shared.options import ResultsDir, flag, option
from cbdsbl.errors import InputError, counted, listed, log, printable
from cbdsbl.formats.ids import in_order
from cbdsbl.formats.results.export import as_csv, as_mat, tabulate
from cbdsbl.formats.results.files import REPORT_FORMAT, NodeResult, newest_run, results_in
from cbdsbl.formats.results.fit import POOR
from cbdsbl.formats.storage import read_json, write_atomically


def export(
    folder: ResultsDir,
    out: Annotated[Path, option("The .csv or .mat file to write.", "FILE")],
    coefficients: Annotated[
        bool, flag("--coefficients", "Write x even where the signal is known.")
    ] = False,
    decimal_comma: Annotated[bool, flag("--decimal-comma", "Write CSV as 1,5;2,5.")] = False,
    no_time: Annotated[bool, flag("--no-time", "Leave out the recording's times.")] = False,
    by_id: Annotated[
        bool, flag("--by-id", "Order the channels by id, not as in the recording.")
    ] = False,
    overwrite: Annotated[bool, flag("--overwrite", "Replace the file.")] = False,
) -> None:
    """Write the recovered signals as one table, with a column per channel."""
    suffix = out.suffix.lower()
    if suffix not in (".csv", ".mat"):
        raise InputError(f"--out {out} names no known format. End it in .csv or .mat.")
    if os.path.lexists(out) and not overwrite:
        raise InputError(f"{out} already exists. Choose another --out, or pass --overwrite.")
    table = tabulate(_latest_run(folder), coefficients, timed=not no_time, by_id=by_id)
    write_atomically(out, as_mat(table) if suffix == ".mat" else as_csv(table, decimal_comma))
    for site, statuses in zip(table.ids, table.status.T, strict=True):
        counts = Counter(status for status in statuses if status != "complete")
        for status, count in counts.items():
            log.warning("%s has %s", site, counted(count, f"{status} {table.block}"))
    if poor := [site for site, fits in zip(table.ids, table.fit.T, strict=True) if POOR in fits]:
        blocks = counted(int((table.fit == POOR).any(axis=1).sum()), table.block)
        log.warning("The fit is poor in %s, at %s", blocks, listed(poor))
    size = f"{counted(len(table.ids), 'channel')}, {counted(len(table.status), table.block)}"
    print(printable(f"Wrote {table.quantity} to {out}: {size}."))


def _latest_run(folder: Path) -> dict[str, NodeResult]:
    found, path = results_in(folder) if folder.is_dir() else {}, folder / "report.json"
    if not found:
        raise InputError(_why_no_results(folder))
    run = newest_run(folder, found)
    results = {site: result for site, result in found.items() if result.run == run}
    if others := in_order(found.keys() - results.keys()):
        log.warning("Left out, as results of an earlier run: %s", listed(others))
    report = read_json(path, REPORT_FORMAT) if path.exists() else {}
    nodes = report.get("nodes") if report.get("run") == run else None
    if isinstance(nodes, dict) and (absent := in_order(nodes.keys() - found.keys())):
        log.warning("Left out, for lack of a result file: %s", listed(absent))
    return results


def _why_no_results(folder: Path) -> str:
    stream = (
        "A stream's estimates are not kept as results: its node writes them as JSON lines to "
        "--output, which pandas.read_json(FILE, lines=True) or jq reads."
    )
    if folder.is_file():
        if folder.suffix == ".npz":
            return f"{folder} is one file. Give the folder that holds it."
        return f"{folder} is a file, and not the --out folder of a run. {stream}"
    if (folder / "report.json").exists() or (folder / "plan.json").exists():
        return (
            f"{folder} holds a run, but no node's result. {stream} A node with --keep-private "
            "keeps its result in its own --out folder."
        )
    if (folder / "nodes").is_dir():
        return f"{folder} holds a problem. Solve it with `cbdsbl run`, and give that --out folder."
    return f"{folder} holds no results. Give the --out folder of a run."
