"""`cbdsbl encoder`: the gateway's file and the firmware's header agree with Python."""

import shutil
import subprocess

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from cbdsbl import Encoder, InputError
from cbdsbl.cli.encoder import encoder as command
from cbdsbl.formats.problem.node_data import BASES, read_node_data
from cbdsbl.recovery.bases import analyse

needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")

PROGRAM = """
#include <stdio.h>
#include "sensor.h"
#include "sensor.h"
#include "other.h"

int main(void) {
    cbdsbl_sample samples[CBDSBL_N], y[CBDSBL_M];
    if (fread(samples, sizeof samples, 1, stdin) != 1) return 1;
    cbdsbl_encode(samples, y);
    return fwrite(y, sizeof y, 1, stdout) != 1;
}
"""


def invoke(*arguments):
    app = typer.Typer()
    app.command()(command)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def encode_in_c(folder, samples, *flags):
    (folder / "main.c").write_text(PROGRAM)
    (folder / "other.h").write_text(Encoder(1, "dct", 8, 2).c_header("other"))
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    subprocess.run(["gcc", *strict, *flags, "main.c", "-lm"], cwd=folder, check=True)
    done = subprocess.run(
        [folder / "a.out"], input=samples.tobytes(), capture_output=True, check=True
    )
    return np.frombuffer(done.stdout, samples.dtype)


@needs_gcc
@pytest.mark.parametrize(
    ("basis", "n", "m", "calibrated"),
    [
        ("dct", 37, 11, None),
        *[(basis, 48, 20, float) for basis in BASES],
        ("wavelet", 64, 64, float),
        ("dft", 37, 11, complex),
        ("dct", 37, 1, float),
    ],
)
def test_the_header_and_the_gateways_file_agree_with_python(tmp_path, basis, n, m, calibrated):
    unit = np.array([1, 1j if calibrated is complex else 0])
    walk = (np.random.default_rng(0).normal(size=(5 * n, 2)) @ unit).cumsum()
    samples, seed = walk[-n:], 2**64 - 1
    options, encoder = [], Encoder(seed, basis, n, m)
    if calibrated:
        np.save(tmp_path / "typical.npy", walk[:-n])
        options = ["--fit", tmp_path / "typical.npy"]
        encoder = Encoder.fit(walk[:-n], basis, n, m, seed)
    options += ["--out", tmp_path / "phi.npz", "--c", tmp_path / "sensor.h"]
    invoke("--n", n, "--m", m, "--basis", basis, "--seed", seed, *options)

    y = encode_in_c(tmp_path, samples)
    np.testing.assert_allclose(y, encoder.encode(samples), atol=1e-10)
    data = read_node_data(tmp_path / "phi.npz", stream=True)
    np.testing.assert_allclose(y, data.phi @ analyse(samples, data.basis), atol=1e-10)
    single = samples.astype(np.complex64 if calibrated is complex else np.float32)
    np.testing.assert_allclose(encode_in_c(tmp_path, single, "-DCBDSBL_REAL=float"), y, atol=1e-3)


@pytest.mark.parametrize("basis", BASES)
def test_a_header_has_no_heap_and_no_matrix(basis):
    calibration = np.random.default_rng(0).normal(size=1024)
    header = Encoder.fit(calibration, basis, 1024, 256).c_header()
    assert "alloc" not in header and len(header) < 6000


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--out", "phi.csv"], "does not end in .npz"),
        (["--out", "new.npz", "--c", "new.npz"], "a name of its own"),
        (["--out", "old.npz", "--c", "new.h"], "old.npz exists"),
        (["--out", "new.npz", "--c", "new.h", "--prefix", "2nd"], "cannot start a C name"),
        (["--out", "new.npz", "--basis", "wavelet", "--n", 100], "multiple of 8, not 100. Use 96"),
        (["--out", "new.npz", "--fit", "absent.csv"], "absent.csv"),
    ],
)
def test_a_refused_command_writes_nothing(tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.npz").write_text("kept")
    with pytest.raises(InputError, match=cause):
        invoke(*options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]
