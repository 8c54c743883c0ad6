"""`cbdsbl report`."""

from pathlib import Path
from typing import Annotated

from cbdsbl.cli.shared.options import Truth, argument, option
from cbdsbl.cli.shared.output import check_page
from cbdsbl.errors import InputError, log
from cbdsbl.formats.storage import write_atomically
from cbdsbl.report.record import read_record


def report(
    folder: Annotated[Path, argument("The folder of a run's results.", "OUT")],
    out: Annotated[Path | None, option("The page, if not OUT/report.html.", "FILE")] = None,
    truth: Truth = None,
) -> None:
    """Show a run as one self-contained HTML page."""
    out = out or folder / "report.html"
    check_page(out, "cbdsbl report")
    from cbdsbl.report.document import render

    try:
        record = read_record(folder, truth)
        html = render(record)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"A file in {folder} is not as cbdsbl wrote it ({error!r}). Move report.json and "
            "plan.json away to show the results alone."
        ) from None
    for note in record.notes:
        log.warning("%s", note)
    write_atomically(out, html.encode())
    print(f"The page is {out}.")
