"""Read token log probabilities from the replies of OpenAI-compatible APIs."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from . import ranked
from .output import Output

# From a whole reply down to its tokens: chat and legacy completions, and the Responses API.
_WAYS_DOWN = ("choices", "output", "logprobs", "content")
# A cost cap on the rows searched for a reply. It allows for failed requests at the top.
_ROWS_TO_TELL = 50
_FIELD = re.compile(r"(\w+_)?(log_?)?(scores?|probs?|proba|probability|conf|confidence)(_\w+)?")
Tokens = dict[Any, float]


def read_replies(cells: Sequence[Any], are_logprobs: bool) -> Output | None:
    """``None`` if these are no replies. A bare map of tokens is one only if ``are_logprobs``."""

    are_maps = are_logprobs and not _are_records(cells[:_ROWS_TO_TELL])

    def tokens(cell: Any) -> Tokens:
        return _tokens(cell) or (_bare_map(cell) if are_maps else {})

    if not any(tokens(cell) for cell in cells[:_ROWS_TO_TELL]):
        return None
    rows = [tokens(cell) for cell in cells]
    values = ranked.padded([list(row.values()) or [np.nan] for row in rows], 0.0)
    returned_labels = ranked.padded([list(row) or [None] for row in rows], None)
    return Output(
        values.astype(float), scale="logprobs", returned_labels=returned_labels, are_tokens=True
    )


def _tokens(part: Any) -> Tokens:
    """The candidates for the answer's first word, each with its log probability."""
    part = _plain(part)
    if isinstance(part, dict):
        if "token" in part and "logprob" in part:
            return {part["token"]: part["logprob"]} | _tokens(part.get("top_logprobs"))
        if "tokens" in part and "token_logprobs" in part:
            return _of_legacy(part)
        return next(filter(None, (_tokens(part.get(key)) for key in _WAYS_DOWN)), {})
    if not isinstance(part, list | tuple | np.ndarray) or not len(part):
        return {}
    if not isinstance(_plain(part[0]), dict):
        return {}
    entries = [entry for entry in map(_plain, part) if isinstance(entry, dict)]
    if not all("token" in entry and "logprob" in entry for entry in entries):
        return next(filter(None, map(_tokens, entries)), {})
    if all("top_logprobs" in entry for entry in entries):  # one for each place in the answer
        return _tokens(entries[_first_word([entry["token"] for entry in entries])])
    found: Tokens = {}
    for entry in entries:  # two tokens can decode to one text
        known = found.get(entry["token"], -np.inf)
        found[entry["token"]] = float(np.logaddexp(known, entry["logprob"]))
    return found


def _of_legacy(part: dict[str, Any]) -> Tokens:
    if part["tokens"] is None or not len(part["tokens"]):
        return {}
    place, others = _first_word(part["tokens"]), part.get("top_logprobs")
    chosen = {part["tokens"][place]: part["token_logprobs"][place]}
    return chosen | ({} if others is None else _bare_map(others[place]))


def _are_records(cells: Sequence[Any]) -> bool:
    """Records have the same fields in every row. A token may be any word, so one does not tell."""
    keys = {tuple(cell) for cell in cells if isinstance(cell, dict)}
    return len(keys) == 1 and any(_FIELD.fullmatch(str(key)) for key in keys.pop())


def _bare_map(cell: Any) -> Tokens:
    if not isinstance(cell, dict):
        return {}
    found = {token: value for token, value in cell.items() if value is not None}
    is_map = all(pd.api.types.is_number(value) and value < 0.5 for value in found.values())
    return found if is_map else {}


def _first_word(tokens: Sequence[str]) -> int:
    """An answer may open with a space, a quote or a mark of emphasis."""
    return next((k for k, token in enumerate(tokens) if any(map(str.isalnum, str(token)))), 0)


def _plain(part: Any) -> Any:
    return part.model_dump() if hasattr(part, "model_dump") else part
