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
    """Read each reply's tokens and log probabilities, or return ``None`` if there are no replies.

    A bare map from tokens to numbers counts as a reply only if ``are_logprobs``.
    """

    are_maps = are_logprobs and not _are_records(cells[:_ROWS_TO_TELL])

    def tokens(cell: Any) -> Tokens:
        return _tokens(cell) or (_bare_map(cell) if are_maps else {})

    if not any(tokens(cell) for cell in cells[:_ROWS_TO_TELL]):
        return None
    rows = [tokens(cell) for cell in cells]
    values = ranked.padded([list(row.values()) or [np.nan] for row in rows], 0.0)
    labels = ranked.padded([list(row) or [None] for row in rows], None)
    return Output(values.astype(float), scale="logprobs", returned_labels=labels, are_tokens=True)


def _tokens(part: Any) -> Tokens:
    """Return the candidates for the answer's first word, each with its log probability.

    ``part`` is a whole reply or any part of one. The result is empty if it holds no tokens.
    """
    part = _as_dict(part)
    if isinstance(part, dict):
        if "token" in part and "logprob" in part:
            return {part["token"]: part["logprob"]} | _tokens(part.get("top_logprobs"))
        if "tokens" in part and "token_logprobs" in part:
            return _of_legacy(part)
        return next(filter(None, (_tokens(part.get(key)) for key in _WAYS_DOWN)), {})
    if not isinstance(part, list | tuple | np.ndarray) or not len(part):
        return {}
    if not isinstance(_as_dict(part[0]), dict):
        return {}
    entries = [entry for entry in map(_as_dict, part) if isinstance(entry, dict)]
    if not all("token" in entry and "logprob" in entry for entry in entries):
        return next(filter(None, map(_tokens, entries)), {})
    if all("top_logprobs" in entry for entry in entries):  # one for each place in the answer
        return _tokens(entries[_first_word([entry["token"] for entry in entries])])
    merged: Tokens = {}
    for entry in entries:  # two tokens can decode to one text
        known = merged.get(entry["token"], -np.inf)
        merged[entry["token"]] = float(np.logaddexp(known, entry["logprob"]))
    return merged


def _of_legacy(part: dict[str, Any]) -> Tokens:
    """Return the candidates for the first word, from the ``logprobs`` of a legacy completion."""
    if part["tokens"] is None or not len(part["tokens"]):
        return {}
    place, others = _first_word(part["tokens"]), part.get("top_logprobs")
    chosen = {part["tokens"][place]: part["token_logprobs"][place]}
    return chosen | ({} if others is None else _bare_map(others[place]))


def _are_records(cells: Sequence[Any]) -> bool:
    """Return whether the cells are records with a field for a score, and not maps of tokens.

    Records have the same fields in every row. A token may be any word, so one key does not tell.
    """
    keys = {tuple(cell) for cell in cells if isinstance(cell, dict)}
    return len(keys) == 1 and any(_FIELD.fullmatch(str(key)) for key in keys.pop())


def _bare_map(cell: Any) -> Tokens:
    """Return the cell as a map from tokens to log probabilities, or an empty one if it is not."""
    if not isinstance(cell, dict):
        return {}
    present = {token: value for token, value in cell.items() if value is not None}
    is_map = all(pd.api.types.is_number(value) and value < 0.5 for value in present.values())
    return present if is_map else {}


def _first_word(tokens: Sequence[str]) -> int:
    """Return the position of the first token with a letter or a digit, or else 0.

    An answer may open with a space, a quote or a mark of emphasis.
    """
    return next((k for k, token in enumerate(tokens) if any(map(str.isalnum, str(token)))), 0)


def _as_dict(part: Any) -> Any:
    """Convert a pydantic object to a dictionary, and return anything else as it is."""
    return part.model_dump() if hasattr(part, "model_dump") else part
