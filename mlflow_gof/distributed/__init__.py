"""A Spark table as a ``Table``, whose rows the executors score and sum."""
