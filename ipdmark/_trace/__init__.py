"""Joins embedder and detector logs: which inside flow did a detected one come from?"""

from .join import Attribution, attribute
from .logs import read_logs
from .report import as_json, table, totals

__all__ = ["Attribution", "as_json", "attribute", "read_logs", "table", "totals"]
