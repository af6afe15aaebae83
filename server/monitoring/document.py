"""The page as one document with its style and script inside, and a policy that allows no other."""

from __future__ import annotations

import base64
import hashlib
import html
from importlib.resources import files

_INLINE = {"style": ["page.css"], "script": ["dom.js", "curve.js", "cards.js", "live.js"]}


class Document:
    def __init__(self) -> None:
        self.page, self._login = _read("index.html"), _read("login.html")
        policy = ["default-src 'none'"]
        for tag, names in _INLINE.items():
            content = "\n".join(map(_read, names))
            empty, filled = f"<{tag}></{tag}>", f"<{tag}>{content}</{tag}>"
            self.page, self._login = (t.replace(empty, filled) for t in (self.page, self._login))
            digest = base64.b64encode(hashlib.sha256(content.encode()).digest()).decode()
            policy.append(f"{tag}-src 'sha256-{digest}'")
        policy += ["connect-src 'self'", "img-src data:", "frame-ancestors 'none'"]
        self.headers = {
            "Content-Security-Policy": "; ".join(policy),
            "X-Content-Type-Options": "nosniff",
            "Cache-Control": "no-store",
        }

    def login(self, advice: str) -> str:
        return self._login.replace("<p></p>", f"<p>{html.escape(advice)}</p>")


def _read(name: str) -> str:
    return (files(__package__) / "page" / name).read_text("utf-8")
