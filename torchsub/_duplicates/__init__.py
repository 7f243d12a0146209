"""`deduplicate`: drop each row that is nearly the same as an earlier row that was kept.

Two rows are *close* if their similarity is at least the threshold. Rows are visited in a fixed
order, and a row is dropped if it is close to a kept one. The kept rows are then the
lexicographically first maximal independent set of the graph of close pairs.

Comparing all pairs is quadratic, so each row is put into a few *cells*, and only rows that have a
cell in common are compared. That can miss a pair, but never invents one, since every pair is
confirmed in float64 on the data as given.

    Similarity   A row's cells                      Their number is chosen
    cosine       its nearest of some random rows,   on pairs that are planted at the threshold
                 as in an inverted-file index
    Jaccard      its buckets under MinHash bands    by the formula for the chance of a collision

Afterwards, a sample of rows is compared with all kept rows, which measures the recall. If it is too
low, the search runs again with more cells for each row, and in the end with all pairs.

Start with `deduplicate.py`.

    deduplicate.py         the public call, its result, and the loop that raises the effort
    arguments.py           the order of the visits, and the rows of `x` and `against` as one matrix
    visit.py               the visit of all rows, in batches that keep many copies from being slow
    cells.py               the lists of the cells, and the search for close pairs within them
    measure.py             the interface of a similarity
    cosine.py, jaccard.py  the two similarities
    tuning.py              the constants
"""
