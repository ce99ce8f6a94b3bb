"""Chen and Lei's test, the exact test beside it, and the verdict.

With the paper open, read ``synthetic_labels``, ``rank_sum``, ``algorithms`` (Algorithms 1 and 2)
and ``readouts`` (the p-value and ``delta_min``), in that order.
"""
