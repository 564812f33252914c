"""The inner loops, which run compiled or as Python. Arrays in, arrays out.

`runtime` runs them and `numerics` has their common tools. Each other folder serves one likelihood.
"""
