"""The rows of facility location and coverage, for searches and bounds that use their structure."""

from .fused import FusedPart
from .fused_terms import RuleTerms
from .oracle import Oracle


def best_rule_part(oracle: Oracle) -> FusedPart | None:
    """The one part, if each of its rows is worth its best pick."""
    part = oracle.parts[0][1]
    return part if oracle.is_plain and isinstance(part, FusedPart) and part.rule.largest else None


def whole_terms(oracle: Oracle) -> RuleTerms:
    """All the rows of such an oracle that are held here, with a state that is kept."""
    ((factor, part),) = oracle.parts
    assert isinstance(part, FusedPart)
    terms = part.open(reuse=True)
    if not isinstance(terms, RuleTerms):
        what = f"Keeping a state for {part.shape[0]} rows"
        part.budget.require(part.needed_bytes(part.shape[0]), what, "certify with steps=0")
        terms = part.terms(terms.rows)
    if factor != 1:
        terms.rows = terms.rows._replace(weight=terms.weighted(terms.zeros(part.shape[0]) + factor))
    return terms
