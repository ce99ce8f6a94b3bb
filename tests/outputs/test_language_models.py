"""Judges, their replies, and whole vocabularies."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from mlflow_gof import GofError, GofWarning, check, gof_test
from mlflow_gof.config import Options
from mlflow_gof.data.labels import Labels
from mlflow_gof.holdout.prediction import Prediction
from mlflow_gof.outputs.forms import read_output
from tests.helpers import SWAPPED_PAIR

from ..helpers import assert_same_numbers
from .test_alternatives import CLEAN, QUICK, SURE, TOP, WORDS, P, X, Y


def judged(answers, **options):
    return gof_test(X, WORDS[Y], answers, **options)


def candidates(p):
    """Two spellings of one label, and a tenth on other tokens."""
    shares = {" Yes": 0.6 * p, "yes": 0.3 * p, " No": 0.9 * (1 - p), "The": 0.06, "\n": 0.04}
    ranked = sorted(shares.items(), key=lambda item: -item[1])
    return [{"token": t, "logprob": float(np.log(q)), "bytes": list(t.encode())} for t, q in ranked]


def place(p):
    return {**candidates(p)[0], "top_logprobs": candidates(p)}


def bare_map(p):
    return {entry["token"]: entry["logprob"] for entry in candidates(p)}


def chat(p):
    space = {"token": " ", "logprob": 0.0, "bytes": None, "top_logprobs": []}
    choice = {
        "index": 0,
        "finish_reason": "stop",
        "message": {"role": "assistant", "content": "Yes"},
        "logprobs": {"content": [space, place(p), place(0.5)], "refusal": None},
    }
    return {"id": "a", "object": "chat.completion", "created": 0, "model": "m", "choices": [choice]}


def legacy(p):
    best = candidates(p)[0]
    logprobs = {"tokens": [best["token"]], "token_logprobs": [best["logprob"]]}
    logprobs["top_logprobs"] = [bare_map(p)]
    choice = {"index": 0, "finish_reason": "stop", "text": "Yes", "logprobs": logprobs}
    return {"id": "a", "object": "text_completion", "created": 0, "model": "m", "choices": [choice]}


def message(p):
    text = {"type": "output_text", "text": "Yes", "annotations": [], "logprobs": [place(p)]}
    fixed = {"id": "a", "type": "message", "role": "assistant", "status": "completed"}
    return {**fixed, "content": [text]}


REPLIES = {
    "top_logprobs": (candidates, {}),
    "one token": (place, {}),
    "a chat completion": (chat, {}),
    "a legacy completion": (legacy, {}),
    "a response": (lambda p: {"output": [{"type": "reasoning"}, message(p)]}, {}),
    "JSON": (lambda p: json.dumps(chat(p)), {}),
    "a map": (bare_map, {"output": "logprobs"}),
}


@pytest.mark.parametrize("form", REPLIES)
def test_replies(form):
    reply, options = REPLIES[form]
    result = judged([reply(p) for p in P], **options)
    assert_same_numbers(result, CLEAN)
    assert "The labels held 90% of the probability" in result.reading


@pytest.mark.downloads
def test_the_client_librarys_own_types():
    from openai.types import Completion
    from openai.types.chat import ChatCompletion
    from openai.types.responses import ResponseOutputMessage

    for kind, form in {ChatCompletion: chat, Completion: legacy}.items():
        replies = [kind.model_validate(form(p)) for p in P]
        assert_same_numbers(judged(replies), CLEAN)
        assert_same_numbers(judged([reply.choices[0].logprobs for reply in replies]), CLEAN)
    tops = [ChatCompletion.model_validate(chat(p)).choices[0].logprobs.content[1] for p in P]
    assert_same_numbers(judged([top.top_logprobs for top in tops]), CLEAN)
    messages = [message(p) for p in P]
    assert_same_numbers(judged(list(map(ResponseOutputMessage.model_validate, messages))), CLEAN)


def test_replies_from_a_model_and_from_a_parquet_file(store):
    table = pd.DataFrame({"x": P, "y": WORDS[Y]})
    result = check(lambda rows: [chat(p) for p in rows["x"]], table, "y", batch_size=70).result
    assert result.statistic == pytest.approx(CLEAN.statistic, abs=SWAPPED_PAIR)
    table.assign(reply=[candidates(p) for p in P]).to_parquet("replies.parquet")
    result = check(None, pd.read_parquet("replies.parquet"), "y", predictions="reply").result
    assert result.statistic == pytest.approx(CLEAN.statistic, abs=SWAPPED_PAIR)


def test_a_label_that_is_not_listed_gets_what_is_left():
    replies = [[{"token": t, "logprob": np.log(s)}] for t, s in zip(TOP, SURE, strict=True)]
    with pytest.warns(GofWarning, match="does not list got what was left"):
        assert_same_numbers(judged(replies), CLEAN)


def test_a_label_of_several_tokens_is_not_taken_for_impossible():
    replies = [{"Un": np.log(0.9 * (1 - p)), "Supported": np.log(0.9 * p)} for p in P]
    with pytest.raises(GofError, match="No token spells the label 'unsupported', and 'Un'"):
        gof_test(X, np.where(Y, "supported", "unsupported"), replies, output="logprobs")


@pytest.mark.parametrize(
    "columns",
    [
        {"verdict": TOP, "lp": np.log(SURE)},
        {"token": TOP, "logprob": np.log(SURE)},
        {"why": [f"Because of {k}" for k in range(600)], "model": "m", "it": TOP, "c": SURE},
        {"answer": TOP, "confidence": 100 * SURE, "seconds": P},
        {"yes": np.log(0.8 * P), "no": np.log(0.8 * (1 - P))},
    ],
    ids=lambda columns: " ".join(columns),
)
def test_a_label_beside_its_confidence_under_any_names(columns):
    options = {"output": "logprobs"} if "yes" in columns else {}
    assert_same_numbers(judged(pd.DataFrame(columns), **options), CLEAN)


def test_a_confidence_out_of_ten_is_not_a_percentage():
    with pytest.raises(GofError, match="run up to 10, on a scale that is not known"):
        judged(pd.DataFrame({"answer": TOP, "confidence": np.round(10 * SURE).astype(int)}))


@pytest.mark.parametrize("options", [{}, {"label_list": ["no", "yes"]}])
@pytest.mark.parametrize("form", ["frame", "tokens"])
def test_an_answer_that_is_no_label_is_a_row_without_a_prediction(form, options):
    output = pd.DataFrame({"label": ["I cannot", *TOP[1:]], "score": [0.1, *SURE[1:]]})
    if form == "tokens":
        output = [[{"token": "I cannot", "logprob": -0.1}], *map(candidates, P[1:])]
    with pytest.raises(GofError, match=r"In 1 of 600 rows.*'I cannot'.*drop_bad_labels"):
        judged(output, **options)
    with pytest.warns(GofWarning, match="1 rows with no prediction|answer is not among") as caught:
        result = judged(output, drop_bad_labels=True, **options)
    assert len(caught) == 2
    assert "I cannot" not in str(result.warnings)  # which are stored
    assert result.statistic == pytest.approx(
        gof_test(X[1:], Y[1:], P[1:]).statistic, abs=SWAPPED_PAIR
    )


def test_a_few_low_confidences_do_not_change_how_the_others_are_read():
    sure = np.r_[0.3, 0.2, SURE[2:]]
    expected = judged(np.where(TOP == "yes", sure, 1 - sure))
    assert_same_numbers(judged(pd.DataFrame({"label": TOP, "score": sure})), expected)


def test_a_vocabulary_is_tested_on_its_top_labels_in_the_memory_of_a_batch(store):
    rng, size = np.random.default_rng(0), 250_000
    tokens = rng.integers(size // 8, size=(600, 1)) + size // 8 * np.arange(8)
    scores = rng.normal(size=(600, 8))
    chances = softmax(scores, axis=1)
    drawn = (chances.cumsum(axis=1) < rng.random((600, 1))).sum(axis=1)

    def logits(rows):
        whole = np.full((len(rows), size), -60, np.float32)
        np.put_along_axis(whole, tokens[rows.index], scores[rows.index], axis=1)
        return whole

    table = pd.DataFrame({"x": P, "y": tokens[np.arange(600), drawn]})
    tracemalloc.start()
    result = check(logits, table, "y", output="logits", **QUICK).result
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 600 * size * 4 / 2
    assert "top labels alone among 250,000" in result.reading
    order = np.argsort(-chances, axis=1)
    top, ranks = np.take_along_axis(chances, order, axis=1)[:, :5], (order == drawn[:, None])
    features = pd.DataFrame({"x": P, "top": tokens[np.arange(600), order[:, 0]].astype(str)})
    coarse = np.c_[top, 1 - top.sum(axis=1)]
    expected = gof_test(features, np.minimum(ranks.argmax(axis=1), 5), coarse, **QUICK)
    assert result.statistic == pytest.approx(expected.statistic, abs=1e-3)


def test_blank_tokens_and_spellings_are_labels_of_their_own():
    rng, tokens = np.random.default_rng(0), np.array(["\n", " ", " the", "the", " The"])
    top = rng.integers(5, size=600)
    y = np.where(rng.random(600) < SURE, top, (top + rng.integers(1, 5, 600)) % 5)
    options = {"output": "top_label"}
    expected = gof_test(X, y, pd.DataFrame({"label": top, "score": SURE}), **options)
    result = gof_test(X, tokens[y], pd.DataFrame({"label": tokens[top], "score": SURE}), **options)
    assert (result.n_rows, result.statistic) == (
        600,
        pytest.approx(expected.statistic, abs=SWAPPED_PAIR),
    )


@pytest.mark.parametrize("word", [" Probably", " confirm", "score", "prob"])
@pytest.mark.parametrize("is_legacy", [True, False])
def test_no_token_changes_how_a_reply_is_read(word, is_legacy):
    chances = np.random.default_rng(0).uniform(0.05, 0.95, 200)
    cells = []
    for p in chances:
        top = dict(
            sorted(
                {" Yes": np.log(0.8 * p), " No": np.log(0.8 - 0.8 * p), word: -1.7}.items(),
                key=lambda item: -item[1],
            )
        )
        best = next(iter(top))
        reply = {"tokens": [best], "token_logprobs": [top[best]], "top_logprobs": [top]}
        cells.append({"choices": [{"logprobs": reply}]} if is_legacy else top)
    options = Options(output="logprobs")
    labels = Labels.read(["No", "Yes"] * 100)
    prediction = Prediction.of(read_output(cells, 200, options), labels, options)
    assert prediction.proba[:, 1] == pytest.approx(chances)
