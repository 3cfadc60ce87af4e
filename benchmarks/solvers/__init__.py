"""How each solver is driven. A solver is a generator of entries, which imports it on first use.

Where a solver can be run in several ways, each is an entry and the fastest accurate one counts. "Dual form"
gives it max b·y subject to Aᵀy + s = c, whose multiplier is x.
"""
