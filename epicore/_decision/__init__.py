"""Which strategy is worth its cost."""

from epicore._decision.acceptability import Acceptability
from epicore._decision.comparison import Comparison, compare
from epicore._decision.frontier import IcerTable, icer
from epicore._decision.pairwise import Elimination, pairwise_icer

__all__ = [
    "Acceptability",
    "Comparison",
    "Elimination",
    "IcerTable",
    "compare",
    "icer",
    "pairwise_icer",
]
