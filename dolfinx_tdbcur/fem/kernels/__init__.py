"""FFCx's kernels: their compilation, their rewriting for many samples, and the C around them."""
