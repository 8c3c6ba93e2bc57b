"""Codes in a learned dictionary, with a given mean number of atoms, at a fixed cost."""
