"""Keep passwords and keys out of what is stored: those in a URI, and those in ``params``."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Mapping
from typing import Any

HIDDEN = "<hidden>"
_SECRET_NAME = re.compile(
    r"(?i)secret|passw|passphrase|credential|api.?key|bearer|cookie|authoriz"
    r"|(^|[\W_])(key|token|auth|pw|pwd|pass|pin|dsn|jwt)$|(?-i:[a-z](Key|Token)$)"
)
# Such as "strict", "en-GB" or "30d". Keys, addresses and prompts are longer, or have other signs.
_PLAIN_WORD = re.compile(r"[A-Za-z]{0,12}([_-][A-Za-z]{1,12})?|\d{1,4}[A-Za-z]{0,6}|v?[\d.]{1,6}")
_CREDENTIALS = re.compile(r"(?<=://)[^/\s]*@")
# In these schemes, what stands before the @ is a container.
_CONTAINER_SCHEMES = ("wasb", "abfs")


def public_uri(text: str) -> str:
    """Return a URI without its user, its password and its query, which may hold a signature.

    >>> public_uri("ftp://me:pw@host/model?sig=1"), public_uri("models:/churn@champion")
    ('ftp://host/model', 'models:/churn@champion')
    """
    if "://" not in text:
        return text
    bare = text if text.startswith(_CONTAINER_SCHEMES) else _CREDENTIALS.sub("", text)
    return bare.partition("?")[0]


def public_params(params: Mapping[str, Any]) -> dict[str, Any]:
    """Return a model's parameters as they may be stored.

    Numbers and plain words stay. A value whose name marks it as a secret is hidden. Any other is
    replaced by a short digest, which tells whether a later call has the same one.

    >>> public_params({"days": 30, "mode": "fast", "api_key": "abc", "prompt": "Is it spam?"})
    {'days': 30, 'mode': 'fast', 'api_key': '<hidden>', 'prompt': '<hidden 30b52ce6>'}
    """
    return {name: _public_value(name, value) for name, value in params.items()}


def is_hidden(public_value: Any) -> bool:
    """Return whether ``public_params`` put this in the place of a value."""
    return isinstance(public_value, str) and public_value.startswith(HIDDEN[:-1])


def _public_value(name: str, value: Any) -> Any:
    if _SECRET_NAME.search(name) and not isinstance(value, bool):
        return HIDDEN
    if _is_plain(value):
        return value
    # 32 bits tell settings apart, and are too few to confirm a guess of a key.
    return f"{HIDDEN[:-1]} {hashlib.sha256(str(value).encode()).hexdigest()[:8]}>"


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    if isinstance(value, str):
        return _PLAIN_WORD.fullmatch(value) is not None
    return not isinstance(value, Mapping | bytes)
