"""The factorisation L·D·Lᵀ of a sparse quasi-definite matrix, planned on the host and run by XLA.

Such a matrix has a factor in every order, and the sign of each pivot is known (Vanderbei, 1995).
"""
