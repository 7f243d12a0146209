"""Greedy on an objective with `groups=`: solve each group on its own, and merge the picks by gain.

A pick changes the gains of its own group only. So greedy on the whole objective takes each group's
picks in the order in which greedy on that group alone would, and always from the group whose next
gain is largest. The result is a merge of sorted sequences.

How many picks a group will get is not known in advance. Each call of the step is one round:

1. Merge the pending picks of all subproblems (`_oracle/subproblems.py`). The gain at which the
   merge reaches k is the *cutoff*.
2. Extend each sequence that ends above the cutoff. At first, it gets somewhat more than its share
   of k by row weight. Later, it gets as many picks as should take it below the cutoff.
3. Merge again, and return the picks that no further extension could change.

Under a `Partition`, each subproblem obeys the limits on its own, and step 3 stops before the first
pick that would break one together with the others. That pick's sequence is then computed again.

    step.py        the rounds, and how far each sequence is extended
    sequence.py    one subproblem's picks, and the runs that extend them
    picks.py       picks with their gains, and the merge
"""
