"""Optimisers from optax, such as L-BFGS and Adam, on reverse-mode gradients."""
