"""Solvers in the Laplace domain, for laws with lag or memory in one dimension."""
