"""Evaluating F = Σᵢ weightᵢ · fⁱ and its marginal gains, on all rows or on a sample of them.

The algorithms see only this package's `Oracle` and `Batch`, and not how entries are stored or which
process holds them. Two classes describe F, and two hold its state after the picks so far:

                      all of F                          one summand of F
    no state          Oracle ────── .parts ─────────▶   Part
                        │ Batch(oracle, sample)           │ .open(rows)
                        ▼                                 ▼
    rows + state      Batch ─────── .terms ─────────▶   Terms ──▶ kernels
    sums cover        every process                     this process

A greedy step calls `Batch.update_to(picks)`, then `Batch.gains()`. The batch forwards both to its
`Terms`, adds up their results, and has `Oracle.sum` add up those of all processes. For distances,
the offset takes a pass and shifts all first gains equally, so it is computed only when needed.

    oracle.py, reductions.py, traits.py   `Oracle`; its sums over processes; its static properties
    parts.py, terms.py, batch.py          the other three classes, with who calls each method
    joining.py                            mixtures and sharded objectives
    subproblems.py                        the independent parts of an objective with groups
    sampling.py, statistics.py            Poisson sampling of rows, and its probabilities
    pool.py, point_set.py                 priority sampling of rows; the view that large k works on
    best.py, reports.py                   access for swaps and certificates; costs and assignments
    transfer.py, tuning.py                copies between host and device; the constants

The kinds of part are these. Start with `fused.py`, which explains the first two lines.

    fused.py, rules.py, fused_terms.py, fused_batch.py        a source of entries and a gain rule
    facility.py, covering.py, distances.py, and *_terms.py    the same, where the best pick counts
    non_decomposable.py, cuts.py, log_det.py                  functions that are not sums over rows
    user_defined.py                                           a user's subclass of `Objective`
"""
