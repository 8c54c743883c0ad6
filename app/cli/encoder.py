"""`cbdsbl encoder`."""

from pathlib import Path
from typing import Annotated

from cbdsbl.cli.shared.options import flag, option
from cbdsbl.cli.shared.reading import BasisName, Calibration, Reading, with_reading
from cbdsbl.encoding.encoder import Encoder
from cbdsbl.errors import InputError
from cbdsbl.formats.storage import make_folder, write_atomically


@with_reading
def encoder(
    *,
    out: Annotated[Path, option("The gateway's file, for `cbdsbl node --data`.", "FILE.npz")],
    n: Annotated[int, option("Samples per frame.")] = 256,
    m: Annotated[int, option("Measurements taken of each frame.")] = 64,
    basis: BasisName = "dct",
    seed: Annotated[int, option("Seed of the random rows. Give each sensor its own.")] = 0,
    fit: Calibration = None,
    c: Annotated[Path | None, option("Also write a C header for the sensor.", "FILE.h")] = None,
    prefix: Annotated[str, option("Starts every name in the header.")] = "cbdsbl",
    overwrite: Annotated[bool, flag("--overwrite", "Replace files that exist.")] = False,
    reading: Reading,
) -> None:
    """Write a gateway's file, and the matching header for a sensor's firmware."""
    if out.suffix.lower() != ".npz":
        raise InputError(f"--out {out} does not end in .npz, which a node expects. Rename it.")
    if c is not None and c.resolve() == out.resolve():
        raise InputError(f"--out and --c are both {out}. Give the header a name of its own.")
    for path in (out, c):
        # A sensor in the field is of no use without the file that it was built with.
        if path is not None and path.exists() and not overwrite:
            raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")
    if fit is None:
        made = Encoder(seed, basis, n, m)
    else:
        made = Encoder.fit(reading.read_calibration(fit).samples, basis, n, m, seed)
    if c is not None:
        make_folder(out.parent)  # fail before either file is written
        write_atomically(c, made.c_header(prefix).encode())
    made.save(out)

    rows = "random rows" if fit is None else f"fitted to {fit}"
    print(f"Wrote {out}: {n} samples to {m} measurements, basis {basis}, seed {seed}, {rows}.")
    if c is not None:
        print(f"Wrote {c}: call {prefix}_encode(samples, y) on the sensor.")
    if m >= n:
        print("--m is not below --n, so nothing is compressed.")
