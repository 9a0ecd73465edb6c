"""What serves `jax.py` and `torch.py`: values, solves and gradients on NumPy arrays."""
