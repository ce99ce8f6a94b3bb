"""Columns that were recorded after the outcome, and so make a correct model look wrong.

A column is *trusted* if the model takes it or the user names it. Any other in the test, as in a
scored table, is a *suspect*, and only a suspect can be a leak. ``rule.py`` holds the rule:

* A column that restates the label is left out. ``alone.py`` finds those that do so by themselves,
  and ``compared.py`` those whose comparison is the label.
* No other is dropped. A fail is withheld if it needs suspects that the scores show no sign of
  using, or that are suspiciously good.
"""
