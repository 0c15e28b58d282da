"""Constrained training for PyTorch by stochastic Frank-Wolfe."""
