"""An encoder as a C99 header for firmware: no heap, and no stored matrix."""

import re
import textwrap

from cbdsbl.encoding.fitting import DirectRows, direct_weight
from cbdsbl.errors import InputError
from cbdsbl.recovery.bases import WAVELET, wavelet_levels

# In the templates, `enc_` and `ENC_` stand for the header's own prefix.
_START = """\
/* Made by `cbdsbl encoder`: {what}.
 * enc_encode(samples, y) turns ENC_N samples into ENC_M measurements; the arrays must not overlap.
 * The gateway needs the .npz file of the same command. */
#ifndef ENC_ENCODER_H
#define ENC_ENCODER_H

{includes}

#define ENC_N {n}
#define ENC_M {m}
#define ENC_SEED UINT64_C({seed})

#ifndef ENC_REAL
#define ENC_REAL double /* or define it as float before including this file */
#endif
typedef ENC_REAL enc_real;
typedef ENC_REAL{complex} enc_sample;

/* An entry of the random matrix, from SplitMix64. */
static inline enc_real enc_entry(int32_t row, int32_t i) {{
    uint64_t z = ENC_SEED + ((uint64_t)row * ENC_N + (uint64_t)i + 1) * 0x9E3779B97F4A7C15u;
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9u;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBu;
    z ^= z >> 31;
    z = (z & 0xFFFF) + (z >> 16 & 0xFFFF) + (z >> 32 & 0xFFFF) + (z >> 48);
    return (enc_real)((int32_t)z - 131070) / 65536;
}}
"""

_SEEDED = """
static inline void enc_encode(const enc_sample *samples, enc_sample *y) {
    for (int32_t row = 0; row < ENC_M; row++) {
        y[row] = 0;
        for (int32_t i = 0; i < ENC_N; i++) y[row] += enc_entry(row, i) * samples[i];
    }
}
"""

_DIRECT = """
#define ENC_DIRECT {count}
#define ENC_WEIGHT ((enc_real){weight!r})
static const int32_t enc_indices[ENC_DIRECT] = {{
{indices}
}};
"""

_ATOM = """
/* Sample i of basis vector k. */
static inline enc_sample enc_atom(int32_t k, int32_t i) {{
{body}
}}
"""
_DCT = """\
    double angle = (double)((int64_t)k * (2 * i + 1) % (4 * (int64_t)ENC_N));
    angle *= 1.5707963267948966 / ENC_N;
    return (enc_sample)(sqrt((k ? 2.0 : 1.0) / ENC_N) * cos(angle));"""
_DFT = """\
    double angle = (double)((int64_t)k * i % ENC_N) * (6.283185307179586 / ENC_N);
    return (enc_sample)((cos(angle) + {unit}sin(angle)) / sqrt(ENC_N));"""
_IDENTITY = "    return (enc_sample)(k == i);"

_BY_ATOMS = """
/* The strong coefficients, then random sums of what they leave of the samples. */
static inline void enc_encode(const enc_sample *samples, enc_sample *y) {{
    for (int32_t row = 0; row < ENC_M; row++) y[row] = 0;
    for (int32_t row = 0; row < ENC_DIRECT; row++)
        for (int32_t i = 0; i < ENC_N; i++)
            y[row] += {atom} * samples[i];
    for (int32_t i = 0; i < ENC_N; i++) {{
        enc_sample rest = samples[i];
        for (int32_t row = 0; row < ENC_DIRECT; row++)
            rest -= y[row] * enc_atom(enc_indices[row], i);
        for (int32_t row = ENC_DIRECT; row < ENC_M; row++)
            y[row] += enc_entry(row - ENC_DIRECT, i) * rest;
    }}
    for (int32_t row = 0; row < ENC_DIRECT; row++) y[row] *= ENC_WEIGHT;
}}
"""

_BY_WAVELET = """
#define ENC_COARSE {coarse}
static const enc_real enc_filter[8] = {{
{taps}
}};

/* One level of the periodic wavelet transform of x[0..length), or its inverse. */
static inline void enc_level(enc_sample *x, enc_sample *work, int32_t length, int inverse) {{
    int32_t half = length / 2;
    for (int32_t i = 0; i < length; i++) {{
        work[i] = x[i];
        x[i] = 0;
    }}
    for (int32_t k = 0; k < half; k++)
        for (int32_t tap = 0; tap < 8; tap++) {{
            int32_t i = (2 * k + tap - 3 + length) % length;
            enc_real low = enc_filter[tap];
            enc_real high = tap % 2 ? -enc_filter[7 - tap] : enc_filter[7 - tap];
            if (inverse) {{
                x[i] += low * work[k] + high * work[half + k];
            }} else {{
                x[k] += low * work[i];
                x[half + k] += high * work[i];
            }}
        }}
}}

/* The strong coefficients, then random sums of what they leave of the samples.
 * It takes room for 2 * ENC_N samples on the stack. */
static inline void enc_encode(const enc_sample *samples, enc_sample *y) {{
    enc_sample x[ENC_N], work[ENC_N];
    for (int32_t i = 0; i < ENC_N; i++) x[i] = samples[i];
    for (int32_t length = ENC_N; length > ENC_COARSE; length /= 2) enc_level(x, work, length, 0);
    for (int32_t row = 0; row < ENC_DIRECT; row++) {{
        y[row] = ENC_WEIGHT * x[enc_indices[row]];
        x[enc_indices[row]] = 0;
    }}
    for (int32_t length = 2 * ENC_COARSE; length <= ENC_N; length *= 2)
        enc_level(x, work, length, 1);
    for (int32_t row = ENC_DIRECT; row < ENC_M; row++) {{
        y[row] = 0;
        for (int32_t i = 0; i < ENC_N; i++) y[row] += enc_entry(row - ENC_DIRECT, i) * x[i];
    }}
}}
"""


def c_header(
    prefix: str, seed: int, basis: str, n: int, m: int, direct: DirectRows | None = None
) -> str:
    """The header's text. Its names start with `prefix`, so that several can share a program."""
    if not re.fullmatch(r"[A-Za-z]\w*", prefix, re.ASCII):
        raise InputError(
            f"The prefix {prefix!r:.40} cannot start a C name. Use a letter, then letters, digits "
            "or underscores."
        )
    includes, is_complex = ["stdint"], False
    if direct is None or not len(direct.indices):
        what, body = "random rows", _SEEDED
    else:
        what, body = f"fitted in the basis {basis}", _fitted(basis, n, m, direct)
        is_complex = direct.is_complex
        includes += ["math"] * (basis in ("dct", "dft")) + ["complex"] * is_complex
    start = _START.format(
        what=what,
        includes="\n".join(f"#include <{name}.h>" for name in sorted(includes)),
        n=n,
        m=m,
        seed=seed,
        complex=" _Complex" * is_complex,
    )
    prefixes = {"enc_": f"{prefix}_", "ENC_": f"{prefix.upper()}_"}
    return re.sub(r"\b(enc|ENC)_", lambda found: prefixes[found[0]], f"{start}{body}\n#endif\n")


def _fitted(basis: str, n: int, m: int, direct: DirectRows) -> str:
    count = len(direct.indices)
    tables = _DIRECT.format(
        count=count, weight=direct_weight(m - count), indices=_table(direct.indices.tolist())
    )
    if basis == "wavelet":
        from pywt import Wavelet

        taps = _table(Wavelet(WAVELET).rec_lo)
        return tables + _BY_WAVELET.format(coarse=n >> wavelet_levels(n), taps=taps)
    dft = _DFT.format(unit="I * " * direct.is_complex)
    atom = _ATOM.format(body={"dct": _DCT, "dft": dft, "identity": _IDENTITY}[basis])
    call = "enc_atom(enc_indices[row], i)"
    return tables + atom + _BY_ATOMS.format(atom=f"conj({call})" if direct.is_complex else call)


def _table(values: list[float]) -> str:
    return textwrap.indent(textwrap.fill(", ".join(map(repr, values)), 96), "    ")
