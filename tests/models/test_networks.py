"""Real Hugging Face pipelines and PyTorch modules."""

import mlflow
import numpy as np
import pandas as pd
import pytest

from mlflow_gof import GofError, check, gof_test

from ..helpers import assert_same_numbers

pytestmark = [
    pytest.mark.downloads,
    pytest.mark.usefixtures("store"),
    pytest.mark.filterwarnings("ignore", "error::mlflow_gof.GofWarning"),
]
SENTIMENT = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"abcdefgh"]
RNG = np.random.default_rng(0)
TEXTS = [" ".join(RNG.choice(WORDS[5:], 6)) for _ in range(60)]
QUICK = {"report": False, "n_folds": 2}


def tiny(task, names):
    import torch
    import transformers as hf

    torch.manual_seed(0)
    sizes = {"vocab_size": len(WORDS), "dim": 8, "n_layers": 1, "n_heads": 1, "hidden_dim": 8}
    config = hf.DistilBertConfig(**sizes, initializer_range=0.5, id2label=dict(enumerate(names)))
    config.label2id = {name: k for k, name in enumerate(names)}
    tokenizer = hf.DistilBertTokenizer(vocab={word: k for k, word in enumerate(WORDS)})
    model = hf.DistilBertForSequenceClassification(config).eval()
    return hf.pipeline(task, model=model, tokenizer=tokenizer, device="cpu")


def softmax_of(pipeline, texts):
    tokens = pipeline.tokenizer(list(texts), return_tensors="pt", padding=True)
    logits = pipeline.model(tokens.input_ids, attention_mask=tokens.attention_mask).logits
    return logits.softmax(1).detach().numpy().astype(float)


def drawn(proba):
    return (proba.cumsum(axis=1)[:, :-1] < RNG.random((len(proba), 1))).sum(axis=1)


def saved(pipeline, **settings):
    mlflow.transformers.save_model(pipeline, "model", pip_requirements=[], **settings)
    return "model"


def assert_close(result, expected):
    assert result.statistic == pytest.approx(expected.statistic, abs=2e-3)


def test_a_pretrained_pipeline_on_numbered_labels():
    import transformers

    pipeline = transformers.pipeline("text-classification", SENTIMENT, device="cpu")
    moods = ["dull", "fine", "superb", "long", "odd", "moving"]
    texts = [f"The {part} is {a} and {b}." for part in ("film",) for a in moods for b in moods]
    y = drawn(proba := softmax_of(pipeline, texts))
    table = pd.DataFrame({"review": texts, "stars": RNG.random(36), "y": y})
    result = check(saved(pipeline), table, "y", **QUICK).result
    assert_close(result, gof_test(table[["review"]], y, proba, **QUICK))
    assert "0, 1, which the model calls 'NEGATIVE', 'POSITIVE'" in result.reading
    with pytest.raises(GofError, match=r"another order.*label_list"):
        check(pipeline, table.assign(y=1 - y), "y", **QUICK)


@pytest.mark.parametrize("config", [{}, {"top_k": None}, {"top_k": 2}], ids=str)
def test_a_pipeline_is_asked_for_every_class(config):
    names = np.array(["bad", "meh", "good"])
    pipeline = tiny("text-classification", names.tolist())
    y = drawn(proba := softmax_of(pipeline, TEXTS))
    table = pd.DataFrame({"source": "web", "text": TEXTS, "y": names[y]})
    expected = gof_test(table.drop(columns="y"), y, proba, **QUICK)
    uri = saved(pipeline, model_config=config)
    assert_close(check(uri, table, "y", **QUICK).result, expected)
    if config:  # a column for each rank
        served = mlflow.pyfunc.load_model(uri).predict(TEXTS)
        assert_close(gof_test(table.drop(columns="y"), names[y], served, **QUICK), expected)


@pytest.mark.parametrize("has_column", [False, True])
def test_a_zero_shot_pipeline(has_column):
    pipeline = tiny("zero-shot-classification", ["contradiction", "neutral", "entailment"])
    labels, texts = ["a", "b", "c"], [*TEXTS[:-1], TEXTS[0]]
    answers = pipeline(texts, labels)
    proba = np.array([[a["scores"][a["labels"].index(k)] for k in labels] for a in answers])
    table = pd.DataFrame({"text": texts, "y": np.array(labels)[drawn(proba)]})
    expected = gof_test(table[["text"]], table["y"], proba, **QUICK)
    options = {"features": ["text"], **QUICK}
    if has_column:
        table["candidate_labels"] = [labels] * len(table)
    else:
        options["label_list"] = labels
    assert_close(check(saved(pipeline), table, "y", **options).result, expected)


@pytest.mark.parametrize("precision", ["float32", "float16", "bfloat16"])
def test_a_torch_module_in_any_precision(precision):
    import torch

    torch.manual_seed(0)
    module = torch.nn.Linear(4, 3).to(getattr(torch, precision))
    X = RNG.normal(size=(200, 4)).astype(np.float32)
    logits = module(torch.tensor(X).to(module.weight.dtype))
    y, options = drawn(logits.float().softmax(1).detach().numpy()), {"output": "logits", **QUICK}
    expected = gof_test(X, y, logits.float().detach().numpy(), **options)
    for form in (logits, {"logits": logits}, list(logits)):
        assert_same_numbers(gof_test(X, y, form, **options), expected)
    mlflow.pytorch.save_model(module, "model", pip_requirements=[], serialization_format="pickle")
    table = pd.DataFrame(X).assign(y=y)
    assert_close(check("model", table, "y", **options).result, expected)
