"""Recordings in the binary formats of sound cards, radios, instruments and numerical programs."""

import json
import struct
import sys
import zlib

import edfio
import h5py
import nptdms
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import soundfile
from scipy import sparse
from scipy.io import savemat, wavfile

from cbdsbl.errors import InputError
from cbdsbl.formats.problem.node_data import read_node_data
from cbdsbl.formats.recordings import reader, stored
from cbdsbl.formats.recordings.reader import read_recording
from cbdsbl.formats.text.tables import Hints

COUNTS = np.random.default_rng(0).integers(-(2**14), 2**14, (40, 3)).astype("<i2")
X = COUNTS / 2**15
T = np.arange(40) / 10
ABC = dict(zip("abc", X.T, strict=True))
NOON = 1_704_110_400  # on 1 January 2024


def assert_reads(path, samples=X, names=None, says="", within=0, columns=None, **hints):
    recording = read_recording(path, columns, Hints(**hints))
    np.testing.assert_allclose(recording.samples, samples, rtol=0, atol=within)
    assert names is None or recording.names == list(names)
    assert says in " ".join(recording.notes)
    return recording


def write_edf(path, **more):
    kind, whole = (
        (edfio.BdfSignal, edfio.Bdf) if path.suffix == ".bdf" else (edfio.EdfSignal, edfio.Edf)
    )
    signals = [kind(x, len(x) / 4, label=name) for name, x in (ABC | more).items()]
    whole(signals, annotations=[edfio.EdfAnnotation(1, None, "mark")]).write(path)


def write_wfdb(path, length=" 40"):
    lines = [f"r 3 10{length}", *(f"r.dat 16 32768/mV 16 0 0 0 0 {name}" for name in "abc")]
    path.with_suffix(".hea").write_text("\n".join(lines) + "\n")
    COUNTS.tofile(path.with_suffix(".dat"))


def write_tdms(path, groups=("g",), **facts):
    with nptdms.TdmsWriter(path) as file:
        for half in (slice(20), slice(20, 40)):
            facts |= {"wf_increment": 0.1}
            file.write_segment(
                [
                    nptdms.ChannelObject(g, n, x[half].copy(), facts)
                    for g in groups
                    for n, x in ABC.items()
                ]
            )


def write_hdf5(path, arrays=None):
    with h5py.File(path, "w") as file:
        file.update(arrays or {"run/x": X, "run/time": T})


def write_mat_73(path, arrays):
    """As MATLAB does: transposed, with classes, behind a header of 512 bytes."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            kind = "char" if isinstance(array, str) else "double"
            if sparse.issparse(array):
                parts = {"data": array.data, "ir": array.indices, "jc": array.indptr}
                file.create_group(name).update(parts)
                file[name].attrs["MATLAB_sparse"] = array.shape[0]
            elif kind == "char":
                file[name] = np.array([[ord(mark)] for mark in array], "u2")
            elif np.iscomplexobj(array):
                file[name] = np.rec.fromarrays([array.real.T, array.imag.T], names="real,imag")
            else:
                file[name] = np.atleast_2d(array).T
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_sigmf(path, data=None, captures=(), **fields):
    fields = {"datatype": "ri16_le", "num_channels": 3, "sample_rate": 10} | fields
    own = {f"core:{name}": value for name, value in fields.items()}
    captures = [{f"core:{name}": value for name, value in each.items()} for each in captures]
    path.write_text(json.dumps({"global": own, "captures": captures}))
    path.with_name(fields.get("dataset", "r.sigmf-data")).write_bytes(data or COUNTS.tobytes())


WRITERS = {
    "r.wav": lambda path: wavfile.write(path, 10, COUNTS),
    "r.flac": lambda path: soundfile.write(path, COUNTS, 10),
    "r.edf": write_edf,
    "r.bdf": write_edf,
    "r.dat": write_wfdb,
    "r.tdms": write_tdms,
    "r.h5": write_hdf5,
    "r.mat": lambda path: write_mat_73(path, {"rec/data": X, "rec/fs": 10.0}),
    "r.npz": lambda path: np.savez(path, t=T, **ABC),
    "r.sigmf-meta": write_sigmf,
    "r.parquet": lambda path: pq.write_table(pa.table({"time": T} | ABC), path),
}


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_its_samples_and_times(tmp_path, monkeypatch, name, long):
    if long:
        monkeypatch.setattr(reader, "LONG_VALUES", 1)
        monkeypatch.setattr(stored, "PIECE_VALUES", 33)
    WRITERS[name](tmp_path / name)
    recording = assert_reads(tmp_path / name, within=2e-5)
    assert recording.names in (list("abc"), list("012")) and not recording.utc
    np.testing.assert_allclose(recording.times, T)
    assert_reads(tmp_path / name, X[:, [2, 0]], within=2e-5, columns=recording.names[::-2])


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_file_is_refused_or_gives_its_start_with_a_note(tmp_path, name):
    WRITERS[name](tmp_path / name)
    notes = set(read_recording(tmp_path / name).notes)
    data = tmp_path / name.replace("meta", "data")
    whole = data.read_bytes()
    for length in (0, 7, len(whole) // 3 | 1, len(whole) // 2 | 1, len(whole) - 13):
        data.write_bytes(whole[:length])
        try:
            recording = read_recording(tmp_path / name)
        except InputError:
            continue
        rows, columns = recording.samples.shape
        np.testing.assert_allclose(recording.samples, X[:rows, :columns], atol=2e-5)
        assert set(recording.notes) - notes


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("r.flac", "soundfile", "flac"),
        ("r.edf", "edfio", "edf"),
        ("r.dat", "wfdb", "wfdb"),
        ("r.tdms", "nptdms", "tdms"),
        ("r.h5", "h5py", "hdf5"),
        ("r.mat", "h5py", "hdf5"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module, extra):
    WRITERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"cbdsbl\[{extra}\]"):
        read_recording(tmp_path / name)


@pytest.mark.parametrize(
    ("form", "subtype", "endian"),
    [
        *(("WAV", each, "FILE") for each in ("PCM_U8", "PCM_24", "DOUBLE", "ULAW", "ALAW")),
        *(("WAV", each, "BIG") for each in ("PCM_16", "PCM_24")),
        *((each, kind, "FILE") for each in ("RF64", "WAVEX") for kind in ("PCM_32", "FLOAT")),
        ("WAV", "IMA_ADPCM", "FILE"),
    ],
)
def test_wav_encodings_agree_with_libsndfile(tmp_path, form, subtype, endian):
    sweep = np.linspace(-1, 1, 2002).reshape(-1, 2) ** 5
    soundfile.write(tmp_path / "r.wav", sweep, 8000, subtype, endian, form)
    recording = assert_reads(tmp_path / "r.wav", soundfile.read(tmp_path / "r.wav")[0])
    assert "header" not in " ".join(recording.notes)


@pytest.mark.parametrize(
    ("declared", "end", "tail", "count", "says"),
    [
        (120, None, b"", 40, "longer than its header"),
        (0, None, b"", 40, "longer than its header"),
        (2**32 - 1, None, b"", 40, "shorter than its header"),
        (240, -1, b"", 39, "shorter than its header"),
        (240, None, b"LIST\x20\0\0\0INFO" + bytes(28), 40, ""),
        (240, None, b"abcd\x20\0\0\0" + bytes(32), 40, ""),
        (240, None, b"TAG" + bytes(125), 40, ""),
    ],
)
def test_a_wav_header_is_checked_against_the_file(tmp_path, declared, end, tail, count, says):
    path = tmp_path / "r.wav"
    wavfile.write(path, 8000, COUNTS)
    whole = path.read_bytes()
    path.write_bytes(whole[:40] + struct.pack("<I", declared) + whole[44:end] + tail)
    recording = assert_reads(path, X[:count], says=says)
    assert ("header" in " ".join(recording.notes)) == bool(says)


def cell(*entries):
    made = np.empty(len(entries), object)
    for place, entry in enumerate(entries):
        made[place] = entry
    return made


@pytest.mark.parametrize(
    ("variables", "names"),
    [
        ({"val": X.T, "t": T}, "012"),
        ({"t": T, **ABC, "gains": [1, 2, 3]}, "abc"),
        ({"t": T, "rec": {"data": X, "note": "bench", "labels": cell(*"abc")}}, "abc"),
        ({"s": {"time_ms": T * 1000, "inner": ABC}}, "abc"),
        ({"Fs": 10, "x": cell(*X.T)}, ["x{1}", "x{2}", "x{3}"]),
    ],
)
def test_matlab_layouts(tmp_path, variables, names):
    savemat(tmp_path / "r.mat", variables, do_compression=True)
    np.testing.assert_allclose(assert_reads(tmp_path / "r.mat", names=names).times, T)


def test_what_is_open_in_a_matlab_file_takes_an_option(tmp_path):
    path = tmp_path / "r.mat"
    savemat(path, {"raw": X[:, :2], "c": X[:, 2], "other": X[:30]})
    with pytest.raises(InputError, match=r"raw \(40×2\).*--variable"):
        read_recording(path)
    assert_reads(path, names=["raw 0", "raw 1", "c"], variable="raw,c")
    assert_reads(path, X[:30].T, variable="other", channels="rows")
    savemat(path, {"wide": X.T})
    assert_reads(path, says="--channels columns")
    assert_reads(path, X.T, channels="columns")
    savemat(path, {"t": T, "cube": np.ones((40, 2, 2))})
    with pytest.raises(InputError, match=r"only t \(times\), cube \(shape"):
        read_recording(path)
    savemat(path, {"gain": X[:, 0], "cube": np.ones((40, 2, 2))})
    with pytest.raises(InputError, match=r"cube.*--variable gain"):
        read_recording(path)


def test_an_unknown_type_within_a_matlab_struct_is_refused(tmp_path):
    path, tag = tmp_path / "r.mat", struct.pack("<II", 9, X.nbytes)
    savemat(path, {"rec": {"data": X}})
    path.write_bytes(path.read_bytes().replace(tag, b"\0" + tag[1:]))
    with pytest.raises(InputError, match="unknown type"):
        read_recording(path)


def test_a_rising_temperature_is_no_clock(tmp_path):
    savemat(tmp_path / "r.mat", {"t": T, "rh": X[:, 0], "T": 20 + T**0.5, "t2": T // 1})
    assert read_recording(tmp_path / "r.mat").names == ["rh", "T", "t2"]


@pytest.mark.parametrize("pack", [False, True])
def test_a_matlab_string_beside_the_data(tmp_path, pack):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    path = tmp_path / "r.mat"
    savemat(path, {"x": X})
    texts = element(1, b"title") + struct.pack("<HH4s", 1, 4, b"MCOS") + element(1, b"string")
    string = element(14, element(6, struct.pack("<II", 17, 0)) + texts + element(14, b""))
    if pack:
        string = struct.pack("<II", 15, len(zlib.compress(string))) + zlib.compress(string)
    path.write_bytes(path.read_bytes()[:128] + string + path.read_bytes()[128:])
    assert_reads(path, says="title (string)")


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_node_data_in_matlabs_v73(tmp_path, form):
    y = X[0] + 1j * X[1]
    write_mat_73(tmp_path / "a.mat", {"phi": form(X.T), "y": y[:, None], "basis": "dct"})
    data = read_node_data(tmp_path / "a.mat")
    np.testing.assert_equal((data.phi, data.y, data.basis), (X.T, y, "dct"))


def test_hdf5_records_groups_and_packed_values(tmp_path):
    path = tmp_path / "r.h5"
    stamps = (NOON + np.arange(40)) * 10**9
    write_hdf5(path, {"log": np.rec.fromarrays([stamps, *X.T], names="timestamp,a,b,c")})
    recording = assert_reads(path, names="abc")
    assert recording.utc and recording.times[1] == pytest.approx(NOON + 1, abs=1e-6)
    write_hdf5(path, {"one/x": COUNTS, "two/x": X})
    with pytest.raises(InputError, match="--variable"):
        read_recording(path)
    with h5py.File(path, "a") as file:
        file["one/x"].attrs.update(scale_factor=2.0**-15, add_offset=20, _FillValue=COUNTS[0, 0])
    filled = X + 20
    filled[0, 0] = filled[1, 0]
    assert_reads(path, filled, says="1 missing", variable="one")


def test_sigmf_with_other_bytes_among_its_samples(tmp_path):
    path, data = tmp_path / "r.sigmf-meta", COUNTS.tobytes()
    captures = [{"sample_start": 0, "header_bytes": 4}, {"sample_start": 10, "header_bytes": 3}]
    mixed = b"head" + data[:60] + b"mid" + data[60:] + b"trailing"
    write_sigmf(path, mixed, captures, dataset="r.bin", trailing_bytes=8)
    assert_reads(path, says="Joined 2 captures")
    assert_reads(tmp_path / "r.bin")
    write_sigmf(path, captures=[{"sample_start": 0, "datetime": "2024-01-01T12:00:00.5Z"}])
    recording = assert_reads(path)
    assert recording.utc and recording.times[0] == NOON + 0.5
    path.write_text(json.dumps({"global": {"core:dataset": "../r.bin"}}))
    with pytest.raises(InputError, match="beside the metadata"):
        read_recording(path)


def test_channels_at_another_rate_are_never_mixed_in(tmp_path):
    path = tmp_path / "r.edf"
    write_edf(path, slow=X[:8, 0])
    assert_reads(path, names="abc", says="slow (2 Hz)", within=2e-5)
    assert_reads(path, X[:8, :1], says="at 2 Hz", within=2e-5, columns=["slow"])
    with pytest.raises(InputError, match="differ in rate"):
        read_recording(path, ["a", "slow"])


def test_a_wfdb_header_need_not_give_a_length(tmp_path):
    write_wfdb(tmp_path / "r.hea", length="")
    assert_reads(tmp_path / "r.hea", names="abc", says="in mV")


def test_tdms_groups_and_start(tmp_path):
    path = tmp_path / "r.tdms"
    write_tdms(path, ("one", "two"), wf_start_time=np.datetime64(NOON, "s"))
    with pytest.raises(InputError, match="groups one, two"):
        read_recording(path)
    recording = assert_reads(path, names="abc", variable="two")
    assert recording.utc and recording.times[10] == NOON + 1


def test_parquet_without_pyarrow_names_it(tmp_path, monkeypatch):
    WRITERS["r.parquet"](tmp_path / "r.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"pip install pyarrow.*as CSV"):
        read_recording(tmp_path / "r.parquet")


def test_parquet_types(tmp_path):
    columns = {
        "when": pa.array((NOON + np.arange(40)) * 1000, pa.timestamp("ms", "Europe/Paris")),
        "site": pa.array(["roof"] * 40).dictionary_encode(),
        "a": pa.array([1, None, *range(3, 21), *range(20, 0, -1)]),
        "b": pa.array([{"x": x} for x in X[:, 0]]),
        "lists": [[1]] * 40,
    }
    pq.write_table(pa.table(columns), tmp_path / "r.parquet")
    expected = np.column_stack([[*range(1, 21), *range(20, 0, -1)], X[:, 0]])
    recording = assert_reads(tmp_path / "r.parquet", expected, ["a", "b.x"], says="lists")
    assert recording.utc and recording.times[1] == NOON + 1


def test_a_parquet_table_with_a_row_per_reading_is_pivoted(tmp_path):
    columns = {"time": T.repeat(3), "sensor": list("abc") * 40, "value": X.ravel()}
    pq.write_table(pa.table(columns), tmp_path / "r.parquet")
    assert_reads(tmp_path / "r.parquet", names="abc")
    assert read_recording(tmp_path / "r.parquet", hints=Hints(series=["none"])).names == ["value"]


def test_one_file_per_sensor(tmp_path):
    for name, counts in zip(("m1", "m2", "m10"), COUNTS.T, strict=True):
        wavfile.write(tmp_path / f"{name}.wav", 10, counts[: 38 if name == "m2" else 40].copy())
    (tmp_path / "README.txt").write_text("Three microphones")
    recording = assert_reads(tmp_path, X[:38], ["m1", "m2", "m10"], says="first 38 samples")
    np.testing.assert_allclose(recording.times, T[:38])


def test_files_with_their_own_times_meet_on_one_grid(tmp_path):
    np.savez(tmp_path / "east.npz", t=T, x=(T - 2) ** 2)
    np.savez(tmp_path / "west.npz", t=T[::2] + 1, x=abs(T[::2] - 1))
    grid = T[10:]
    expected = np.column_stack([(grid - 2) ** 2, abs(grid - 2)])
    recording = assert_reads(tmp_path, expected, ["east", "west"], says="one grid", within=1e-12)
    np.testing.assert_allclose(recording.times, grid)
    np.savez(tmp_path / "west.npz", t=T + 4, x=X[:, 0])
    with pytest.raises(InputError, match="east ends before west starts"):
        read_recording(tmp_path)
