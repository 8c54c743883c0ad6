"""Binary recordings: every byte and array is used or told of, and stated times are used."""

import json
import struct
import sys
import tracemalloc
import zipfile
from datetime import date, datetime, time

import edfio
import h5py
import nptdms
import numpy as np
import pytest
import soundfile
from scipy.io import netcdf_file, savemat, wavfile

from cbdsbl.errors import InputError
from cbdsbl.formats import limits, matlab
from cbdsbl.formats.recordings import reader, stored
from cbdsbl.formats.recordings.audio import plain_bytes
from cbdsbl.formats.recordings.reader import open_recording, read_recording
from cbdsbl.formats.text.tables import Hints

COUNTS = np.rint(12_000 * np.sin(np.arange(80)[:, None] * [0.3, 0.17] + 1)).astype("<i2")
X = COUNTS / 2**15
NOON = 1_704_110_400  # on 1 January 2024


@pytest.fixture(params=["whole", "in pieces"])
def _both_ways(request, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(reader, "LONG_VALUES", 1)
        monkeypatch.setattr(stored, "PIECE_VALUES", 26)


def assert_reads(path, samples=X, says="", within=0, columns=None, **hints):
    recording = read_recording(path, columns, Hints(**hints))
    np.testing.assert_allclose(recording.samples, samples, rtol=0, atol=within)
    assert says in " ".join(recording.notes)
    return recording


def chunk(name, body):
    return name + struct.pack("<I", len(body)) + body + bytes(len(body) % 2)


def write_wav(path, chunks, block=4, bits=16):
    form = chunk(b"fmt ", struct.pack("<HHIIHH", 1, 2, 8000, 8000 * block, block, bits))
    path.write_bytes(chunk(b"RIFF", b"WAVE" + form + chunks))


@pytest.mark.usefixtures("_both_ways")
def test_every_data_chunk_of_a_wav_file_is_read(tmp_path):
    path, parts = tmp_path / "r.wav", np.split(COUNTS, 5)
    write_wav(path, b"".join(chunk(b"gps ", b"odd") + chunk(b"data", p.tobytes()) for p in parts))
    assert "80 bytes" in " ".join(assert_reads(path, says="Joined 5 chunks").notes)
    assert plain_bytes(path) is None
    path.write_bytes(path.read_bytes()[:-9])
    assert_reads(path, X[:77], says="ends within a sample")


def test_bytes_after_a_wav_files_samples_are_counted(tmp_path):
    wavfile.write(path := tmp_path / "r.wav", 8000, COUNTS)
    path.write_bytes(path.read_bytes() * 2)
    assert_reads(path, says="364 bytes")
    assert plain_bytes(path) == COUNTS.nbytes


WIDE = COUNTS.astype("<i4")
NOISY = (WIDE << 16) + np.random.default_rng(0).integers(0, 2**16, WIDE.shape, "<i4")


@pytest.mark.parametrize(
    ("values", "block", "bits"),
    [
        (NOISY >> 8, 8, 24),
        (WIDE << 8 & 0xFFFFFF, 8, 24),
        (WIDE << 16, 8, 24),
        (WIDE, 8, 16),
        (NOISY, 8, 16),
        (NOISY, 8, 24),
        *((COUNTS, block, 16) for block in (0, 2, 3, 8)),
        (COUNTS, 4, 8),
        (COUNTS, 4, 32),
    ],
)
def test_values_settle_a_wav_header_that_contradicts_itself(tmp_path, values, block, bits):
    write_wav(tmp_path / "r.wav", chunk(b"data", values.tobytes()), block, bits)
    assert_reads(tmp_path / "r.wav", says="contradicts itself", within=2**-15)


@pytest.mark.usefixtures("_both_ways")
def test_a_flac_file_need_not_give_its_length(tmp_path):
    soundfile.write(path := tmp_path / "r.flac", COUNTS, 8000)
    whole = path.read_bytes()
    path.write_bytes(whole[:22] + bytes(20) + whole[42:])  # the count of samples, and the checksum
    assert_reads(path, says="8000 Hz")


@pytest.mark.usefixtures("_both_ways")
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("r.cu8", (X * 128 + 128).astype("u1")),
        ("r.cs8", (X * 128).astype("i1")),
        ("r.CS16", COUNTS),
        ("r.cf32", X.astype("<f4")),
    ],
)
def test_raw_iq_is_one_complex_channel(tmp_path, name, values):
    (tmp_path / name).write_bytes(values.tobytes() + b"\0")
    for iq in (False, True):
        assert_reads(
            tmp_path / name,
            X @ [[1], [1j]],
            "ends within",
            within=0.006 if "u" in name else 0.012,
            iq=iq,
        )


def test_sigmf_metadata_overrules_a_raw_suffix(tmp_path):
    COUNTS.tofile(tmp_path / "r.cu8")
    fields = {"core:datatype": "ri16_le", "core:num_channels": 2, "core:dataset": "r.cu8"}
    (tmp_path / "r.sigmf-meta").write_text(json.dumps({"global": fields}))
    assert_reads(tmp_path / "r.cu8")


@pytest.mark.usefixtures("_both_ways")
def test_iq_joins_pairs_of_channels(tmp_path):
    wavfile.write(path := tmp_path / "r.wav", 8000, COUNTS)
    assert_reads(path, X @ [[1], [1j]], iq=True)
    assert_reads(path, X @ [[1j], [1]], columns=["1", "0"], iq=True)
    with pytest.raises(InputError, match="--iq joins pairs"):
        read_recording(path, ["0"], Hints(iq=True))


@pytest.mark.usefixtures("_both_ways")
def test_several_arrays_in_one_npy_file(tmp_path):
    with (path := tmp_path / "r.npy").open("wb") as file:
        for array in (X[:, 1], np.asfortranarray(X), 3):
            np.save(file, array)
        file.write(b"\x93NUMPY\1")
    notes = " ".join(assert_reads(path, says="--variable): arr_0").notes)
    assert "arr_2" in notes and "7 bytes" in notes
    assert_reads(path, X[:, 1:], variable="arr_0")


def test_an_axis_as_long_as_its_signal_is_not_the_channel(tmp_path):
    with (path := tmp_path / "r.npy").open("wb") as file:
        np.save(file, np.arange(len(X)) / 10)
        np.save(file, X[:, 0])
    assert_reads(path, X[:, :1], says="--variable): arr_0")


def test_datenums_take_a_zone(tmp_path):
    savemat(path := tmp_path / "r.mat", {"t": 739_252.5 + np.arange(len(X)) / 24, "x": X})
    assert assert_reads(path, time_zone="Europe/Paris").times[0] == NOON - 3600


def test_every_unused_array_is_named_and_the_guess_is_described(tmp_path):
    path = tmp_path / "r.npz"
    np.savez(path, x=X.T, gain=2, fs=10, site="roof", flags=X[:, 0] > 0, taps=[1, 2])
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("about.txt", "")
    notes = " ".join(assert_reads(path, says="(no samples): gain, site, flags.").notes)
    assert "(much shorter): taps." in notes and "about.txt" in notes
    with open_recording([path]) as source:
        assert (source.description.variable, source.description.channels) == ("x", "rows")
    np.testing.assert_equal(read_recording(path, hints=source.description).samples, X)


@pytest.mark.usefixtures("_both_ways")
@pytest.mark.parametrize("length", [" 20", ""])
def test_each_wfdb_channel_keeps_its_rate(tmp_path, length):
    lines = [
        f"r.dat 16x{n} 32768/mV 16 0 0 0 0 {name}" for n, name in zip("441", "abc", strict=True)
    ]
    (path := tmp_path / "r.hea").write_text("\n".join([f"r 3 10{length}", *lines, ""]))
    with pytest.raises(InputError, match=r"r\.dat: No such file"):
        read_recording(path)
    frames = np.hstack([*COUNTS.T.reshape(2, 20, 4), COUNTS[:20, :1]])
    frames.tofile(tmp_path / "r.dat")
    assert assert_reads(path, says="c (10 Hz)").times[1] == pytest.approx(1 / 40)
    assert_reads(path, X[:20, :1], says="at 10 Hz", columns=["c"])
    if length:
        np.vstack([frames, frames[:2]]).tofile(tmp_path / "r.dat")
        assert_reads(path, says="36 bytes")


def write_edf(path, counts, second, day=date(2024, 1, 1), rate=10, **more):
    signals = [
        edfio.EdfSignal(x / 2**15, rate, label=name, physical_range=(-1, 1))
        for name, x in ({"x": counts} | more).items()
    ]
    about = edfio.Recording(startdate=day)
    edfio.Edf(signals, recording=about, starttime=time(12, 0, second)).write(path)


def write_wfdb(path, counts, second, day=date(2024, 1, 1)):
    start = f"12:00:{second:02}" + (f" {day:%d/%m/%Y}" if day else "")
    path.write_text(f"{path.stem} 1 10 {len(counts)} {start}\n{path.stem}.dat 16 32768\n")
    counts.tofile(path.with_suffix(".dat"))


def write_sigmf(path, counts, second, pause=0):
    captures = [
        {"core:sample_start": at, "core:datetime": f"2024-01-01T13:00:{second + late:02}+01:00"}
        for at, late in ((10, 1), (30, 3 + pause))
    ]
    fields = {"core:datatype": "ri16_le", "core:sample_rate": 10}
    path.write_text(json.dumps({"global": fields, "captures": captures}))
    counts.tofile(path.with_suffix(".sigmf-data"))


@pytest.mark.usefixtures("_both_ways")
@pytest.mark.parametrize(
    ("suffix", "write", "more", "start"),
    [
        ("edf", write_edf, {}, NOON),
        ("edf", write_edf, {"day": None}, 43_200),
        ("hea", write_wfdb, {}, NOON),
        ("hea", write_wfdb, {"day": None}, 43_200),
        ("sigmf-meta", write_sigmf, {}, NOON),
    ],
)
def test_files_are_aligned_by_their_stated_starts(tmp_path, suffix, write, more, start):
    write(tmp_path / f"a.{suffix}", COUNTS[:60, 0], 0, **more)
    write(tmp_path / f"b.{suffix}", COUNTS[20:, 0], 2, **more)
    recording = assert_reads(tmp_path, X[20:60, [0, 0]], says="Aligned", within=1e-4)
    np.testing.assert_allclose(recording.times - start, 2 + np.arange(40) / 10, atol=1e-6)
    assert recording.utc == (start == NOON)


def test_a_zone_moves_a_start_and_no_time_pairs_by_place(tmp_path):
    write_wfdb(tmp_path / "a.hea", COUNTS[:, 0], 0)
    write_wfdb(tmp_path / "b.hea", COUNTS[:, 1], 30)
    paris = read_recording(tmp_path / "a.hea", hints=Hints(time_zone="+01:00"))
    assert paris.times[0] == NOON - 3600
    with pytest.raises(InputError, match=r"a ends before b starts.*--time-columns none"):
        read_recording(tmp_path)
    assert_reads(tmp_path, says="paired by place", time_columns=["none"])


def test_a_start_that_cannot_be_used_is_told(tmp_path):
    write_sigmf(tmp_path / "a.sigmf-meta", COUNTS[:, 0], 0)
    write_sigmf(tmp_path / "b.sigmf-meta", COUNTS[:, 1], 2, pause=5)
    assert not assert_reads(tmp_path, says="paired by place").utc
    write_edf(tmp_path / "c.edf", COUNTS[::2, 0], 0, rate=5)
    wavfile.write(tmp_path / "d.wav", 10, COUNTS[:, 0].copy())
    with open_recording([tmp_path / "c.edf", tmp_path / "d.wav"]) as source:
        np.testing.assert_allclose(source.samples[::2], X[::2, [0, 0]], atol=1e-4)
        assert "paired by place" in " ".join(source.notes)


def test_trigger_codes_are_no_sensor(tmp_path):
    write_edf(path := tmp_path / "r.edf", COUNTS[:, 0], 0, Status=COUNTS[:, 1])
    assert_reads(path, X[:, :1], says="Status", within=1e-4)
    assert_reads(path, X[:, 1:], columns=["Status"], within=1e-4)


def test_a_stale_tdms_index_is_ignored(tmp_path):
    path = tmp_path / "r.tdms"
    for mode, half in zip("wa", np.split(X[:, 0], 2), strict=True):
        with nptdms.TdmsWriter(str(path), mode, index_file=mode == "w") as file:
            file.write_segment([nptdms.ChannelObject("g", "x", half.copy())])
    assert path.with_suffix(".tdms_index").exists()
    assert_reads(path, X[:, :1])


def write_netcdf3(path, variables):
    with netcdf_file(path, "w") as file:
        for name, (values, attributes) in variables.items():
            for size in set(values.shape) - set(map(int, file.dimensions)):
                file.createDimension(str(size), size)
            made = file.createVariable(name, values.dtype, tuple(map(str, values.shape)))
            made[:] = values
            for key, value in attributes.items():
                setattr(made, key, value)


def write_netcdf4(path, variables):
    with h5py.File(path, "w") as file:
        file["row"] = np.zeros(80, "f4")
        file["row"].make_scale("This is a netCDF dimension but not a netCDF variable.        80")
        for name, (values, attributes) in variables.items():
            file.create_dataset(name, data=values).attrs.update(attributes)


@pytest.mark.parametrize("write", [write_netcdf3, write_netcdf4])
def test_an_unwritten_whole_number_of_netcdf_is_a_gap(tmp_path, write):
    counts = COUNTS[:, 0].astype("i4")
    expected = np.append(counts[:-1], counts[-2])[:, None]
    counts[-1] = -2_147_483_647
    write(tmp_path / "r.nc", {"a": (counts, {"units": "Pa"})})
    assert_reads(tmp_path / "r.nc", expected, says="a")


@pytest.mark.usefixtures("_both_ways")
@pytest.mark.parametrize("write", [write_netcdf3, write_netcdf4])
def test_netcdf_values_follow_the_cf_conventions(tmp_path, write):
    a, b = X[:, 0].astype("f4"), (COUNTS[:, 1] + np.int32(40_000)).astype("u2")
    expected = np.column_stack([a, b / 4 - 1])
    expected[-1, 0], expected[0, 1] = expected[-2, 0], expected[1, 1]
    a[-1], b[0] = 9.969209968386869e36, 65_535
    packed = {"_Unsigned": "true", "_FillValue": np.int16(-1), "scale_factor": 0.25}
    hours = np.arange(80, dtype="i4")
    variables = {
        "obs": (hours, {"units": "hours since 2024-1-1 12:00:0.0"}),
        "obs_bnds": (np.column_stack([hours, hours + 1]), {}),
        "a": (a, {"units": "°C".encode()} if write is write_netcdf3 else {"units": "°C"}),
        "b": (b.view("i2"), packed | {"add_offset": -1.0}),
    }
    write(tmp_path / "r.nc", variables)
    recording = assert_reads(tmp_path / "r.nc", expected, says="obs_bnds")
    assert recording.utc and (recording.times == NOON + 3600 * hours).all()


@pytest.mark.parametrize(
    ("units", "calendar", "first", "step"),
    [
        ("minutes since 2024-01-01 06:00:00 -6:00", "standard", NOON, 60),
        ("nanoseconds since 2024-01-01T12:00:00Z", "proleptic_gregorian", NOON, 1e-9),
        ("days since 1-1-1", "gregorian", -(datetime(1970, 1, 1).toordinal() + 1) * 86_400, 86_400),
        ("days since 1971-01-01", "360_day", 360 * 86_400, 86_400),
        ("ms", "", 0, 1e-3),
        ("months since 2024-01-01", "", None, 1),
    ],
)
def test_netcdf_times_are_in_their_stated_unit(tmp_path, units, calendar, first, step):
    clock = np.arange(80) * 86_400 / step, {"units": units, "calendar": calendar}
    names = np.array([list("roof"), list("shed")], "S1"), {}
    write_netcdf3(tmp_path / "r.nc", {"time": clock, "x": (X.T, {}), "station_name": names})
    recording = assert_reads(tmp_path / "r.nc", says="not understood" if first is None else "")
    assert recording.names == ["roof", "shed"]
    assert recording.utc == calendar.endswith(("standard", "gregorian"))
    if first is not None:
        np.testing.assert_allclose(recording.times - first, np.arange(80) * 86_400, atol=1e-4)


def test_a_missing_hdf5_filter_names_its_package(tmp_path, monkeypatch):
    with h5py.File(path := tmp_path / "r.h5", "w") as file:
        file.update(plain=X, names=["é", "b"], title="text")
        packed = file.create_dataset(
            "packed", X.shape, "f8", chunks=X.shape, compression=32_999, allow_unknown_filter=True
        )
        packed.id.write_direct_chunk((0, 0), b"packed")
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    assert assert_reads(path, variable="plain").names == ["é", "b"]
    with pytest.raises(InputError, match=r"needs hdf5plugin"):
        read_recording(path, hints=Hints(variable="packed"))


@pytest.mark.parametrize("name", ["r.npz", "r.mat"])
def test_a_matrix_with_too_many_columns_is_not_loaded(tmp_path, monkeypatch, name):
    for module in (limits, matlab):
        monkeypatch.setattr(module, "MAX_SITES", 999)
    wide = {"x": np.zeros((1000, 1000))}
    np.savez(tmp_path / name, **wide) if name == "r.npz" else savemat(tmp_path / name, wide)
    tracemalloc.start()
    with pytest.raises(InputError, match="1,000 columns, over the limit"):
        read_recording(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < wide["x"].nbytes / 2


def test_a_file_that_is_too_long_is_refused_before_any_pass_over_it(tmp_path, monkeypatch):
    with h5py.File(path := tmp_path / "r.h5", "w") as file:
        file.create_dataset("x", (2**27, 4), "f4", chunks=True)
    monkeypatch.setattr(reader, "in_pieces", lambda *_: pytest.fail("the file was read"))
    with pytest.raises(InputError, match="over the limit"):
        read_recording(path)
