"""The codec and the vector encodings, and that docs/protocol.md tells the truth about them."""

import math
import re
import struct
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, get_args, get_origin

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbdsbl.errors import MalformedError
from cbdsbl.protocol import limits, messages, vectors
from cbdsbl.protocol.codec import KINDS, decode, encode
from cbdsbl.protocol.messages import (
    VERSION,
    Average,
    Offer,
    Refusal,
    RegisterReply,
    ResultChunk,
    Roster,
)
from cbdsbl.recovery.methods import METHODS

PAGE = (Path(__file__).parents[2] / "docs" / "protocol.md").read_text(encoding="utf-8")
RECORDS = {name: kind for name, kind in vars(messages).items() if hasattr(kind, "_fields")}
SEEDED = settings(max_examples=30, derandomize=True, deadline=None, database=None)


def name_of(value):
    return getattr(value, "__name__", type(value).__name__)


def table(heading):
    """The rows under a heading whose first cell is in backticks."""
    body = re.search(rf"^#+ {re.escape(heading)}\n(.*?)(?=^#|\Z)", PAGE, re.M | re.S)[1]
    rows = [line.strip("|").split("|") for line in body.splitlines() if line.startswith("| `")]
    return [[cell.strip(" `") for cell in row] for row in rows]


def examples():
    """Each `wire` block is a message, a blank line, and hex with comments after a semicolon."""
    for block in re.findall(r"```wire\n(.*?)```", PAGE, re.S):
        source, dump = block.split("\n\n")
        yield eval(source, dict(RECORDS)), bytes.fromhex(re.sub(";.*", "", dump))


EXAMPLES = list(examples())
MESSAGES = [message for message, _ in EXAMPLES]


def number(value):
    for less, suffix in ((0, ""), (1, "-1")):
        if type(value) is int and value > 2**19 and (value + less).bit_count() == 1:
            return f"2^{(value + less).bit_length() - 1}{suffix}"
    return f"{value:g}" if type(value) is float else str(int(value))


def notation(hint):
    """A field's type as the page writes it."""
    origin, args = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return f"{args[0].__name__} {number(args[1])}..{number(args[2])}"
    if origin is Literal:
        return " or ".join(f'"{word}"' for word in args)
    if origin is list:
        return f"list of {notation(args[0])}"
    if origin is tuple:
        return f"[{', '.join(map(notation, args))}]"
    if args:
        return f"{notation(args[0])} or nil"
    return "bin" if hint is bytes else hint.__name__


def valid(hint):
    origin, args = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return (st.integers if args[0] is int else st.floats)(args[1], int(args[2]))
    if origin is Literal:
        return st.sampled_from(args)
    if origin is list:
        return st.lists(valid(args[0]), max_size=3)
    if origin is tuple:
        return st.tuples(*map(valid, args))
    if args:
        return st.none() | valid(args[0])
    if hint in RECORDS.values():
        return st.builds(hint, **{name: valid(h) for name, h in hint.__annotations__.items()})
    return {str: st.text("aZ9 -γ節"), bytes: st.binary(), bool: st.booleans()}[hint]


def spoiled(hint, value):
    """Copies of a valid value, each wrong in one place, at any depth."""
    origin, args = get_origin(hint), get_args(hint)
    if type(None) in args:
        if value is not None:
            yield from (bad for bad in spoiled(args[0], value) if bad is not None)
        return
    yield None
    if origin is Annotated:
        base, low, high = args
        yield from (low - 1, high + 1, True, "1", math.nan, math.inf, -math.inf)
        if base is int:
            yield float(value)
    elif origin is Literal:
        yield from ("other", value.encode(), 0)
    elif origin is list:
        yield from ("", b"", 0)
        for item in value[:1]:
            yield from ([bad] for bad in spoiled(args[0], item))
    elif isinstance(value, tuple):
        hints = args or list(hint.__annotations__.values())
        yield from (0, value[: len(hints) - len(getattr(hint, "_field_defaults", ())) - 1])
        for i, part in enumerate(value):
            yield from ([*value[:i], bad, *value[i + 1 :]] for bad in spoiled(hints[i], part))
    elif hint is str:
        yield from (b"a", 1, "a\nb", "\x1b[0m", "a" * (limits.MAX_TEXT + 1))
    else:
        yield from ("a", 1, [])


def framed(kind, fields):
    return msgpack.packb(
        [VERSION, {known: number for number, known in KINDS.items()}[kind], *fields]
    )


@pytest.mark.parametrize(("message", "data"), EXAMPLES, ids=map(name_of, MESSAGES))
def test_page_examples_are_the_codecs_bytes(message, data):
    assert encode(message).hex(" ") == data.hex(" ")
    assert decode(data) == message
    assert type(decode(data)) is type(message)


def test_page_has_an_example_and_the_number_of_every_kind():
    assert set(map(type, MESSAGES)) == set(KINDS.values()) == set(get_args(messages.Message))
    assert [row[:2] for row in table("Kinds")] == [
        [kind.__name__, str(place)] for place, kind in KINDS.items()
    ]


@pytest.mark.parametrize("name", RECORDS)
def test_page_gives_each_field_in_order_with_its_bounds(name):
    kind = RECORDS[name]
    assert [row[:2] for row in table(name)] == [
        [field, "optional " * (field in kind._field_defaults) + notation(hint)]
        for field, hint in kind.__annotations__.items()
    ]


def test_page_gives_every_limit_flag_and_code():
    def listed(heading):
        return {row[0]: row[1] for row in table(heading)}

    def constants(module):
        return {k: number(v) for k, v in vars(module).items() if k.isupper() and type(v) is int}

    assert listed("Limits") == constants(limits)
    flags = constants(messages).items() - constants(limits).items()
    assert listed("Flags") == {k: v for k, v in flags if k not in ("VERSION", "TROUBLE")}
    for heading, codes in (("Activities", messages.Activity), ("Verdicts", messages.Verdict)):
        assert listed(heading) == {code.name: str(code.value) for code in codes}


def test_page_vectors_are_the_encoders_bytes():
    rows = table("Vector examples")
    assert {row[0] for row in rows} == {"paper", "fast", "narrow", "bitmap"}
    for encoding, text, dump in rows:
        values = np.array(text.split(","), float)
        form = vectors.format_for("linear" if encoding == "paper" else "log")
        pack = form.pack_narrow if encoding == "narrow" else form.pack
        data = vectors.pack_mask(values > 0) if encoding == "bitmap" else pack(values)
        assert data == bytes.fromhex(dump)


@pytest.mark.parametrize("kind", KINDS.values(), ids=name_of)
@SEEDED
@given(data=st.data())
def test_round_trip(kind, data):
    message = data.draw(valid(kind))
    again = decode(encode(message))
    assert (type(again), again) == (kind, message)


@pytest.mark.parametrize("message", [m for m in MESSAGES if len(m)], ids=name_of)
def test_any_wrong_missing_or_non_finite_field_is_refused(message):
    cases = [bad for bad in spoiled(type(message), message) if isinstance(bad, list | tuple)]
    assert len(cases) > len(message)
    for fields in cases:
        with pytest.raises(MalformedError):
            decode(framed(type(message), fields))


@pytest.mark.parametrize("version", [0, VERSION + 1, True, 1.0, "1", None])
def test_wrong_version_is_refused_with_the_remedy(version):
    with pytest.raises(MalformedError, match="same release"):
        decode(msgpack.packb([version, 10]))


@pytest.mark.parametrize("kind", [-1, len(KINDS), True, 10.0, "Query", None])
def test_unknown_kind_is_refused(kind):
    with pytest.raises(MalformedError, match="unknown kind"):
        decode(msgpack.packb([VERSION, kind]))


@pytest.mark.parametrize(
    "dump",
    [
        pytest.param("", id="empty"),
        pytest.param("01", id="scalar"),
        pytest.param("91 01", id="no kind"),
        pytest.param("92 01 0a 00", id="bytes after the array"),
        pytest.param("93 01 0a 81 a1 61 01", id="map"),
        pytest.param("93 01 0a d4 05 00", id="extension"),
        pytest.param("94 01 08 a1 ff c2", id="bad UTF-8"),
        pytest.param("dd ff ff ff ff", id="huge array header"),
        pytest.param("91" * 5000 + "00", id="deep nesting"),
        pytest.param("c4 02 01 0a", id="bin"),
    ],
)
def test_what_is_not_one_plain_array_is_refused(dump):
    with pytest.raises(MalformedError):
        decode(bytes.fromhex(dump))


@pytest.mark.parametrize("message", MESSAGES, ids=name_of)
def test_truncation_is_refused_and_corruption_raises_nothing_else(message):
    data = encode(message)
    for place in range(len(data)):
        with pytest.raises(MalformedError):
            decode(data[:place])
        for byte in b"\x00\x80\x91\xa1\xc0\xc1\xc3\xc4\xcb\xd6\xff":
            with suppress(MalformedError):
                assert (
                    type(decode(data[:place] + bytes([byte]) + data[place + 1 :])) in KINDS.values()
                )


def test_size_limits_are_exact():
    def part(size):
        return encode(ResultChunk(1, "a", 0, 0, bytes(size)))

    room = limits.MAX_MESSAGE_BYTES - (len(part(2**16)) - 2**16)
    longest = 2 * limits.MAX_SITES
    for fits, too_big in [
        (part(room), part(room + 1)),
        [encode(Refusal("γ" * (limits.MAX_TEXT + over), False)) for over in (0, 1)],
        [encode(RegisterReply(False, ["a"] * (longest + over), 0, False)) for over in (0, 1)],
    ]:
        assert encode(decode(fits)) == fits
        with pytest.raises(MalformedError):
            decode(too_big)


@pytest.mark.parametrize("message", MESSAGES, ids=name_of)
def test_extra_trailing_fields_are_ignored(message):
    assert decode(framed(type(message), [*message, 7, "later", [b"x", None]])) == message


def test_extra_fields_of_a_nested_record_are_ignored():
    assert decode(framed(Offer, [1, 2, 3, 4, 0, b"ab", [4, b"\x01", 9]])).roster == Roster(
        4, b"\x01"
    )


def test_optional_fields_are_left_off_the_end_only():
    bare = Average(1, 2, 3, 0, b"ab")
    assert len(msgpack.unpackb(encode(bare))) == 7
    assert msgpack.unpackb(encode(bare._replace(roster=Roster(1, b""))))[7:] == [None, [1, b""]]


def test_any_msgpack_width_is_read():
    assert decode(bytes.fromhex("dc 0006 cc01 d003 cd0007 00 d200000002 01"))[:4] == (7, 0, 2, 1)


@SEEDED
@given(st.lists(st.floats(-1e100, 1e100), min_size=1))
def test_doubles_are_exact_and_little_endian(values):
    data = vectors.Doubles().pack(np.array(values))
    assert data == struct.pack(f"<{len(values)}d", *values)
    assert vectors.Doubles().unpack(data).tolist() == values


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf, 1.1e100, -1.1e100])
def test_doubles_refuse_what_is_not_finite_or_too_large(bad):
    with pytest.raises(MalformedError, match="not finite"):
        vectors.Doubles().unpack(struct.pack("<3d", 1, bad, 1))


@SEEDED
@given(st.lists(st.floats(-63.99, 63.99), min_size=1))
def test_logs_are_within_half_a_step(values):
    data = vectors.Logs().pack(np.array(values))
    assert data == struct.pack(f"<{len(values)}h", *(round(value * 512) for value in values))
    assert np.abs(vectors.Logs().unpack(data) - values).max() <= 1 / 1024


@pytest.mark.parametrize(("method", "largest"), [("paper", 1e100), ("fast", 32767 / 512)])
def test_vectors_saturate_and_refuse_ragged_bytes(method, largest):
    form = vectors.format_for(METHODS[method].scale)
    assert form.unpack(form.pack(np.array([1e200, -math.inf]))).tolist() == [largest, -largest]
    for size in (0, form.width - 1, form.width + 1):
        with pytest.raises(MalformedError, match="not a vector"):
            form.unpack(bytes(size))


@SEEDED
@given(st.lists(st.booleans(), min_size=1, max_size=40))
def test_bitmaps_and_rosters_put_the_lowest_bit_first(bits):
    size, members = len(bits), sum(bit << i for i, bit in enumerate(bits))
    data = vectors.pack_mask(np.array(bits))
    assert data == members.to_bytes(math.ceil(size / 8), "little")
    assert vectors.unpack_mask(data, size).tolist() == bits
    assert vectors.unpack_mask(data, size, then_set=3).tolist() == [*bits, True, True, True]
    for wrong in (data[:-1], data + b"\0"):
        with pytest.raises(MalformedError, match="bitmap"):
            vectors.unpack_mask(wrong, size)
    roster = vectors.pack_roster(3, members)
    assert roster.bits == data.rstrip(b"\0")
    assert vectors.unpack_roster(roster, size) == (3, members)
    with pytest.raises(MalformedError, match="not in the plan"):
        vectors.unpack_roster(vectors.pack_roster(3, members | 1 << size), size)


@pytest.mark.parametrize("n", [0, 3, 50, 51])
@pytest.mark.parametrize(("step", "span"), [(1 / 16, 15), (1 / 16, 40), (1 / 512, 4)])
def test_a_narrow_vector_loses_nothing_and_is_used_only_where_it_can_be(rng, n, step, span):
    form = vectors.Logs()
    vector = np.append(np.rint(np.linspace(-span, 0, n) / step) * step, rng.normal(size=3))
    data = form.pack_narrow(vector)
    assert np.array_equal(form.unpack(data), form.unpack(form.pack(vector)))
    assert (len(data) <= n + 10 < 2 * n) == (n >= 50 and span == 15)
