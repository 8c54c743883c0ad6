"""The encoder, held to what docs/encoder.md specifies."""

import re
from pathlib import Path

import numpy as np
import pytest

from cbdsbl import Encoder, InputError
from cbdsbl.formats.problem.node_data import read_node_data

PAGE = (Path(__file__).parents[2] / "docs/encoder.md").read_text()
BASES = "dct", "dft", "identity"  # those that suit any n


def integer_entries(state, count):
    for _ in range(count):
        z = state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        z ^= z >> 31
        yield sum(z >> shift & 0xFFFF for shift in (0, 16, 32, 48)) - 131070


def test_the_documented_vectors_hold():
    rows = re.findall(r"^\| \d+ \|[-\d, |]+$", PAGE, re.MULTILINE)
    assert len(rows) == 3
    for row in rows:
        seed, *numbers = map(int, re.findall(r"-?\d+", row))
        assert list(integer_entries(seed, 8)) == numbers[:8]
        assert (Encoder(seed, "identity", 4, 2).phi.ravel() * 65536).tolist() == numbers[:8]
        for basis in BASES:
            assert (Encoder(seed, basis, 4, 2).encode([1, 2, 3, 4]) * 65536).tolist() == numbers[8:]


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("seed", [1, 2**63, np.int64(7)])
def test_phi_and_the_way_back_follow_the_specification(seed, basis):
    n, m = 37, 11
    a = np.reshape(list(integer_entries(int(seed), m * n)), (m, n)) / 65536
    i, k = np.ogrid[:n, :n]
    psi = {
        "identity": np.eye(n),
        "dct": np.sqrt(np.where(k, 2, 1) / n) * np.cos(np.pi * k * (2 * i + 1) / (2 * n)),
        "dft": np.exp(2j * np.pi * i * k / n) / np.sqrt(n),
    }[basis]
    encoder = Encoder(seed, basis, n, m)
    np.testing.assert_allclose(encoder.phi, a @ psi, atol=1e-12)
    for shape in (n, (n, 3)):
        x = np.random.default_rng(0).normal(size=shape)
        np.testing.assert_allclose(encoder.decode(x), psi @ x, atol=1e-12)
        np.testing.assert_allclose(encoder.encode(psi @ x), encoder.phi @ x, atol=1e-11)


def test_the_documented_example_recovers_its_signal_and_saves_a_node_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], scope)
    np.testing.assert_allclose(scope["recovered"], scope["samples"], atol=1e-3)
    data = read_node_data(tmp_path / "phi.npz", stream=True)
    assert (data.basis, data.noise_var) == ("dct", None)
    np.testing.assert_array_equal(data.phi, scope["encoder"].phi)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Encoder(-1, "dct", 4, 2), "seed is -1"),
        (lambda: Encoder(2**64, "dct", 4, 2), "seed is"),
        (lambda: Encoder(0, "dct", 4.5, 2), "n is 4.5"),
        (lambda: Encoder(0, "dct", 4, 0), "m is 0"),
        (lambda: Encoder(0, "haar", 4, 2), "dct, dft, identity"),
        (lambda: Encoder(0, "dct", 10**6, 10**4), "Lower n or m"),
        (lambda: Encoder(0, "dct", 4, 2).encode([1, 2]), "Give 4 values"),
        (lambda: Encoder(0, "dct", 4, 2).encode([1, 2, 3, np.nan]), "NaN"),
        (lambda: Encoder(0, "dct", 4, 2).decode("abcd"), "not numeric"),
        (lambda: Encoder(0, "dct", 4, 2).save("unwritten.npz", -1), "noise_var"),
    ],
)
def test_bad_arguments_are_explained(call, words):
    with pytest.raises(InputError, match=words):
        call()
