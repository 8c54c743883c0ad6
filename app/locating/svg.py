"""The elements of SVG pictures, for pages that need no plotting library."""

import struct
import zlib
from base64 import b64encode
from html import escape

import numpy as np

from cbdsbl.errors import printable
from cbdsbl.recovery.arrays import Array

INK, GREY, PALE, RED, GLOW = "#1f2937", "#566173", "#d9dee6", "#c62828", "#f0a830"


def escaped(words: str) -> str:
    return escape(printable(words))


def picture(width: float, height: float, title: str, parts: list[str]) -> str:
    box = f"0 0 {width} {height:.0f}"
    return tag("svg", "\n".join(parts), viewBox=box, role="img", aria_label=title, font_size=14)


def line(x1: float, y1: float, x2: float, y2: float, stroke: str = GREY) -> str:
    return tag("line", x1=x1, y1=y1, x2=x2, y2=y2, stroke=stroke)


def text(
    x: float, y: float, shown: str | float, anchor: str = "middle", fill: str = GREY,
    bold: bool = False,
) -> str:  # fmt: skip
    words = escaped(shown) if isinstance(shown, str) else f"{shown:z.10g}"
    weight = "bold" if bold else "normal"
    return tag("text", words, x=x, y=y + 5, text_anchor=anchor, fill=fill, font_weight=weight)


def tag(name: str, body: str = "", /, **attributes: str | float) -> str:
    """Nothing is escaped here."""
    texts = {key: own if isinstance(own, str) else f"{own:.5g}" for key, own in attributes.items()}
    pairs = "".join(f' {key.replace("_", "-")}="{own}"' for key, own in texts.items())
    return f"<{name}{pairs}>{body}</{name}>" if body else f"<{name}{pairs}/>"


def png(levels: Array, colour: str = GLOW) -> str:
    """Rows × columns from 0 to 1, as white to the colour."""

    def chunk(kind: bytes, body: bytes) -> bytes:
        return len(body).to_bytes(4) + kind + body + zlib.crc32(kind + body).to_bytes(4)

    palette = np.linspace([255] * 3, list(bytes.fromhex(colour[1:])), 256).astype(np.uint8)
    lines = np.pad(np.rint(255 * levels).astype(np.uint8), ((0, 0), (1, 0)))  # 0: not filtered
    data = b"\x89PNG\r\n\x1a\n" + b"".join([
        chunk(b"IHDR", struct.pack(">IIBBBBB", *levels.shape[::-1], 8, 3, 0, 0, 0)),
        chunk(b"PLTE", palette.tobytes()),
        chunk(b"IDAT", zlib.compress(lines.tobytes())),
        chunk(b"IEND", b""),
    ])  # fmt: skip
    return f"data:image/png;base64,{b64encode(data).decode()}"
