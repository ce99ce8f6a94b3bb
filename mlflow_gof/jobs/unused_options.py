"""Say so when a job is given an option that it does not apply."""

from __future__ import annotations

from collections.abc import Mapping

from ..config import Options

_NO_VERDICT = "it gives no verdict"
_NO_TEST = "it runs no test"
# For each job, the options that it accepts and does not apply, with the reason.
_UNUSED: Mapping[str, Mapping[str, str]] = {
    "repair": {
        "distinguisher": "the default one learns the correction, and yours only measures delta_min",
        "delta": _NO_VERDICT,
        "odds_factor": _NO_VERDICT,
        "segments": f"{_NO_VERDICT}, and takes those columns only as features",
        "references": "a repaired model never ships another model",
    },
    "adapt": {
        "distinguisher": "its correction is always a logistic regression",
        "alpha": _NO_TEST,
        "delta": _NO_TEST,
        "odds_factor": _NO_TEST,
        "n_folds": _NO_TEST,
        "fold_correction": _NO_TEST,
        "segments": _NO_TEST,
        "include": "its correction uses the model's own inputs alone",
        "references": "its correction uses the model's own inputs alone",
    },
}


def unused_option_warnings(job: str, options: Options) -> list[str]:
    """Return a warning for each option that the job does not apply, unless it has its default."""
    given, defaults = options.to_dict(), Options().to_dict()
    return [
        f"{job} did not apply {name}: {reason}."
        for name, reason in _UNUSED[job].items()
        if given[name] not in (defaults[name], [])
    ]
