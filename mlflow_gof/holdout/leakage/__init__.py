"""Columns that were recorded after the outcome, and so make a correct model look wrong.

A column is *trusted* if the model takes it or ``features`` names it. Any other is a *suspect*, and
only a suspect can be a leak. One rule applies to all suspects, and ``rule.py`` holds it:

* A column that all but certainly gives the label away is left out. ``alone.py`` finds those that do
  so by themselves, copies of the label among them. ``compared.py`` finds those whose comparison is
  the label, and ``together.py`` any other set from which a fit can learn it.
* A fail that rests on the remaining suspects is withheld if they are suspiciously good.
"""
