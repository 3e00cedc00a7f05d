"""The experiments of Mestdagh, Verdonck, Duisters and Tuerlinckx (2015), Scientific Reports 5:16970.

The `published` column of each table is theirs.
"""

from ._commands import figures, table2, table3

__all__ = ["figures", "table2", "table3"]
