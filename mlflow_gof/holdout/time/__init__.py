"""What orders the rows. No other package decides that.

``clocks`` finds and reads the columns that may hold a time. ``timeline`` chooses one for a single
table, ``series`` for a monitor's batches, and ``recency`` for the batch that a model adapts to.
``columns`` names the columns that only tell the time, and that a fit must therefore not use.
"""
