"""The PyTorch backend, and the lending of tensors to the others."""
