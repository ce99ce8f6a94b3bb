"""From a holdout to a result: folds, fits, the test, the bets and findings."""
