"""What every inverse method minimises: the misfit, its Jacobian, the noise and the prior."""
