"""The arithmetic of masking: masks cancel, overflow shows, and no mask covers two values."""

import re
from pathlib import Path

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from hypothesis import given, settings
from hypothesis import strategies as st

from cbdsbl.agents.node.masking import Masker
from cbdsbl.errors import MalformedError, SetupError
from cbdsbl.protocol.fixed_point import words_for
from cbdsbl.protocol.limits import LAST_FRAME, MAX_SITES
from cbdsbl.protocol.masks import Identity, Masks
from cbdsbl.protocol.messages import MaskGroup, MemberKey
from cbdsbl.protocol.vectors import format_for
from cbdsbl.recovery.methods import METHODS

both_methods = pytest.mark.parametrize("method", ["paper", "fast"])
tokens = st.integers(0, 2**32 - 1)
positions = st.tuples(st.integers(0, LAST_FRAME), st.integers(1, 2**31 - 1))
PEOPLE = [Identity(member, bytes([member + 1]) * 32) for member in range(6)]
MEMBERS = [identity.public for identity in PEOPLE]


def grouped(method, count, position=(0, 1), number=7, host=None):
    maskers = [Masker(1, member, METHODS[method].scale, trusted=False) for member in range(count)]
    keys = [masker.mask(position, np.zeros(1), None, False, False)[1].key for masker in maskers]
    group = MaskGroup(
        1, *position, number, True, False, host, [*map(MemberKey, range(count), keys)]
    )
    assert all(masker.join(group) for masker in maskers)
    return maskers, group


@both_methods
@settings(max_examples=40)
@given(data=st.data(), count=st.integers(2, 6), position=positions, number=tokens)
def test_masks_cancel_exactly(method, data, count, position, number):
    most = 2.0**48 if method == "paper" else 70
    row = st.lists(st.floats(-most, most), min_size=4, max_size=4).map(np.array)
    offers = [data.draw(row) for _ in range(count)]
    moving = [data.draw(st.booleans()) for _ in range(count)]
    active_mask = data.draw(st.sampled_from([None, np.array([True, False, True, True])]))
    words, (maskers, _) = words_for(METHODS[method].scale), grouped(method, count, position, number)
    hidden = [
        v.mask(position, o, active_mask, m, False)
        for v, o, m in zip(maskers, offers, moving, strict=True)
    ]
    total, kept = (
        words.total([words.view(values) for values, _ in hidden]),
        slice(None) if active_mask is None else active_mask,
    )
    np.testing.assert_array_equal(total, words.total([words.encode(o)[kept] for o in offers]))
    plain = format_for(METHODS[method].scale)
    unmasked = plain.total([plain.view(plain.pack(offer))[kept] for offer in offers])
    np.testing.assert_allclose(total, unmasked, 0, 1e-14 * (1 + np.abs(offers).sum()))
    assert bool(sum(info.vote for _, info in hidden) % 2**32) == any(moving)


@both_methods
@given(sign=st.sampled_from([-1, 1]))
def test_the_largest_network_cannot_overflow(method, sign):
    words = words_for(METHODS[method].scale)
    row = words.encode(np.array([sign * 2.0**48]))
    assert words.total([row] * MAX_SITES) == sign * MAX_SITES * words.largest


@given(st.floats(min_value=2.0**48 + 1) | st.floats(max_value=-(2.0**48) - 1) | st.just(np.nan))
def test_a_value_that_would_overflow_is_refused_at_the_node(value):
    with pytest.raises(SetupError, match="overflow"):
        words_for("linear").encode(np.array([1, value]))


@both_methods
@given(excess=st.integers(1, 2**14), count=st.integers(1, 6), position=positions)
@settings(max_examples=25)
def test_overflow_and_a_missing_mask_are_detected_at_the_bridge(method, excess, count, position):
    words = words_for(METHODS[method].scale)
    with pytest.raises(MalformedError, match="overflow"):
        words.total([np.full((1, len(words.places)), words.largest + excess, words.dtype)] * count)
    masks = [Masks(who, 1, 2, MEMBERS).at(position, 8, words.dtype) for who in PEOPLE[1:]]
    with pytest.raises(MalformedError, match="do not cancel"):
        words.total([words.view(mask.tobytes()) for mask in masks])


@settings(max_examples=40)
@given(st.sets(st.tuples(*[st.integers(0, 2) | st.just(2**31 - 1)] * 4), min_size=2, max_size=12))
def test_each_run_group_frame_and_exchange_has_masks_of_its_own(uses):
    masks = [
        Masks(PEOPLE[0], run, group, MEMBERS[:2]).at(at, 32, "<u8") for run, group, *at in uses
    ]
    assert len(np.unique(masks)) == 32 * len(uses)


@both_methods
def test_a_mask_never_covers_a_second_value(method):
    (masker, *_), group = grouped(method, 3)
    first = masker.mask((0, 2), np.ones(4), None, True, False)
    assert masker.mask((0, 2), np.zeros(4), None, False, False) == first
    with pytest.raises(RuntimeError, match="spent"):
        masker.mask((0, 1), np.ones(4), None, True, False)
    assert masker.join(group._replace(number=8, members=group.members[:2]))
    assert masker.mask((0, 2), np.ones(4), None, True, False)[0] != first[0]
    assert masker.mask((1, 1), np.ones(4), None, True, False)[0] == b""


def test_a_node_refuses_a_group_that_would_show_it():
    (masker, *_), group = grouped("fast", 3, host=2)
    own, other, host = group.members
    assert not masker.join(group._replace(members=[own]))
    assert not masker.join(group._replace(members=[own, host]))
    for members in (
        [own, other, other],
        [own, MemberKey(1, bytes(32))],
        [own, MemberKey(1, b"short")],
    ):
        with pytest.raises(MalformedError):
            masker.join(group._replace(members=members))


def test_the_protocol_page_gives_the_keystream():
    low, high = (entry.key for entry in MEMBERS[:2])
    secret = X25519PrivateKey.from_private_bytes(b"\1" * 32)
    info = b"cbdsbl mask 1" + (5).to_bytes(4, "little") + (6).to_bytes(4, "little") + low + high
    key = HKDF(SHA256(), 32, None, info).derive(
        secret.exchange(X25519PublicKey.from_public_bytes(high))
    )
    nonce = bytes(4) + (7).to_bytes(8, "little") + (8).to_bytes(4, "little")
    stream = Cipher(algorithms.ChaCha20(key, nonce), None).encryptor().update(bytes(8))
    assert Masks(PEOPLE[0], 5, 6, MEMBERS[:2]).at((7, 8), 2, "<u4").tobytes() == stream
    page = (Path(__file__).parents[2] / "docs/protocol.md").read_text()
    assert re.search(r"keystream begins `(.*?)`", page)[1] == stream.hex(" ")
