"""Sequential tests of a model over its batches of labels. Nothing here depends on MLflow.

``alarm`` states when the monitor alarms. Read it first, and the rest in this order. The first three
are the whole method for independent rows.

1. ``e_process``: e-values, and how they combine into a test that is valid at every batch.
2. ``row_evidence``: the e-values of one batch.
3. ``learner``: the online learner, which carries what earlier batches showed into the next.
4. ``period_learner`` and ``period_sums``: for rows in time, a few statistics for each period.
5. ``change_point``: the evidence that the mean of such a statistic has left the tolerance.
6. ``update`` and ``state``: one batch from start to end, and what a series keeps of it.
7. ``drift``: after an alarm, when the drift began and which columns it follows.
8. ``timing`` and ``repeats``: a series' sums by each possible time, and which rows it has counted.

Throughout, ``T`` is the rank-sum statistic of ``core.rank_sum``, and ``delta`` is the tolerance.
The null hypothesis is a misfit of at most ``delta``, under which ``E[T] <= 1/2 + delta``.
"""
