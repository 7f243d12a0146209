"""The numerical core. Private: nothing here is part of torchsub's API.

A *source* says where the entries of the N×n matrix come from, a *formula* turns an entry and
its row's state into a gain, and a *backend* reduces formulas over sources.
"""
