"""The user's table behind one interface: its columns, levels, bands, arithmetic and roles.

It knows nothing of formulas or models.
"""
