"""Reproduction of the paper's experiments, and tests of its claims."""
