"""From bytes to text, and which strings a file or a message can hold."""

from __future__ import annotations

import re

from ..errors import InputError

WIDE = ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
_UNICODE, _WESTERN = ("utf-8", "utf-8-sig", *WIDE), "cp1252"
# These are offered only so that their text is refused, and not taken for Windows-1252.
_FOREIGN = ("cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "cp949", "gb18030")
# By less than this, a few Western accents or signs can resemble another code page.
_CLEAR_LEAD = 0.02
_SAMPLE_BYTES = 2**14
# The first accent may come late, and more ASCII around them would drown rare ones.
_ACCENTS_IN_CONTEXT = re.compile(rb"[^\x80-\xff]{0,10}[\x80-\xff][\x40-\xff]*[^\x80-\xff]?")
_ACCENT, _UTF8_ACCENT = re.compile(rb"[\x80-\xff]"), re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2\x80")


def encoding_of(content: bytes, code_page: str = "") -> str:
    """Unicode, or else `code_page` or Windows-1252. It is UTF-8 for whatever is unsettled."""
    import chardet

    sample = content[:_SAMPLE_BYTES]
    if b"\0" not in content[:8] and (first := _ACCENT.search(content)):
        start = max(first.start() - 10, 0)
        sample = b"".join(_ACCENTS_IN_CONTEXT.findall(content, start, start + _SAMPLE_BYTES))
    offered = (*_UNICODE, _WESTERN, *_FOREIGN)
    guesses = chardet.detect_all(sample, True, include_encodings=offered, compat_names=False)
    if (best := guesses[0])["encoding"] in (*_UNICODE, None):
        return best["encoding"] or "utf-8"
    least = best["confidence"] - _CLEAR_LEAD
    is_western = any(
        guess["encoding"] == _WESTERN and guess["confidence"] >= least for guess in guesses
    )
    return code_page or (_WESTERN if is_western and not _UTF8_ACCENT.search(content) else "utf-8")


def decode_text(content: bytes, name: str, code_page: str = "") -> str:
    """As any system may have saved it."""
    try:
        return content.decode(encoding_of(content, code_page)).lstrip("\ufeff")
    except (LookupError, UnicodeError):
        cause = "is not all UTF-8, UTF-16 or Windows-1252 text"
        raise InputError(f"{name} {cause}; save it as UTF-8, or give --encoding") from None


def is_text(value: object) -> bool:
    """A string that a file or a message can hold: one from undecodable bytes is not."""
    return isinstance(value, str) and value == value.encode(errors="replace").decode()


def stored_text(value: object) -> str:
    """Raises `ValueError` for half a character, which JSON can hold and protobuf cannot."""
    return str(value).encode().decode()
