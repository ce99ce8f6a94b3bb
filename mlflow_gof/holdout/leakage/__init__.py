"""Columns that were recorded after the outcome, and so make a correct model look wrong.

Only a *suspect* can be a leak: a column that neither the model nor ``features`` vouches for. One
rule applies to all suspects, and ``rule.py`` holds it:

* A column that all but certainly gives the label away is left out. ``alone.py`` finds those that do
  so by themselves, copies of the label among them, and ``together.py`` those that need others.
* A fail that rests on the remaining suspects is withheld if they are suspiciously good.
"""
