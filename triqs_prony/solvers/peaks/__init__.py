"""Sums of levels and peaks: how many, where, and their polish."""
