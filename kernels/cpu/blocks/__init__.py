"""Searches over blocks of pairs. Each tile of distances is searched while it is in the cache."""
