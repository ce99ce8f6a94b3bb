"""What orders the rows. No other package decides that.

``clocks`` finds and reads the columns that may hold a time. ``timeline`` chooses one for a single
table, and ``recency`` for the batch that a model adapts to. ``series`` keeps a monitor's time.
``columns`` names the columns that only tell the time, and that a fit must therefore not use.
"""
