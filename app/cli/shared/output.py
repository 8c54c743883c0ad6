"""What commands print. Logs go to stderr, and users' text is never read as markup."""

import logging
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cbdsbl.errors import InputError, counted, log, need_extra, printable
from cbdsbl.formats.results.fit import warn_of_poor_fit
from cbdsbl.report.verdict import frames_of, judge, unpaid_budget


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        level = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        # Looked up each time, since a live display replaces it.
        sys.stderr.write(f"{level}{printable(record.getMessage())}\n")


def start_logging() -> None:
    log.addHandler(_Stderr())
    log.setLevel(logging.INFO)


def check_page(out: Path, command: str) -> None:
    for module in ("matplotlib", "jinja2"):
        need_extra(module, "plots", command)
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out} is no name for a page. Give --out a file that ends in .html.")


def summarise(report: Mapping[str, Any], out: Path) -> None:
    nodes, verdict = report["nodes"], judge(report)
    facts = [counted(len(nodes), "node"), counted(frames_of(report), "frame")]
    facts.append(counted(report["exchanges"], "exchange"))
    if "bytes" in report:
        facts += [f"{report['bytes'] / 1000:,.1f} kB", f"{report['seconds']:.2f} s"]
    print(f"{verdict.headline}: {', '.join(facts)}.")
    for reason in verdict.reasons:
        print(f"  {reason}")
    if report.get("locating"):  # the verdict has said all that an array's fit means
        print(f"The report is in {out}.")
        return
    if "fit" in report:
        print(f"Fit {report['fit']}, estimated error {report['error_db']:.1f} dB.")
    if report.get("nmse_db") is not None:
        support = f", NSER {report['nser']:.3g}" if report["sparse_truth"] else ""
        print(f"NMSE {report['nmse_db']:.1f} dB{support}.")
    print(f"Results are in {out}.")
    warn_of_poor_fit(
        {site: node["fit"] for site, node in nodes.items() if "fit" in node},
        sum(node.get("poor_frames", 0) for node in nodes.values()),
        unpaid_budget(report),
    )
    if not report["converged"]:
        log.warning("The iteration limit was reached before γ settled. Raise --max-iter or --tol.")
