"""Everything that assembles or solves with DOLFINx: columns, the patch and its kernels."""
