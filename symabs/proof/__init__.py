"""The checker. It derives a bound from a model and a witness, with outward rounding and no optimisation solver.

A sceptic needs to read this package, `symabs.model` and `symabs.compiler.calculus`, and nothing else:
the code that searches for witnesses can be wrong without making a bound wrong.
"""
