"""Dynamic financial analysis: a book, an economy and a cycle, projected to yearly statements."""

from glmrate.dfa.book import Book
from glmrate.dfa.catastrophes import Catastrophes
from glmrate.dfa.charges import PolicyholderDividends, ResidualMarket
from glmrate.dfa.company import Company
from glmrate.dfa.cycle import Cycle
from glmrate.dfa.economy import Economy
from glmrate.dfa.projection import project
from glmrate.dfa.statements import Projection
from glmrate.dfa.strategy import Strategy
from glmrate.dfa.valuation import company_value

__all__ = [
    "Book",
    "Catastrophes",
    "Company",
    "Cycle",
    "Economy",
    "PolicyholderDividends",
    "Projection",
    "ResidualMarket",
    "Strategy",
    "company_value",
    "project",
]
