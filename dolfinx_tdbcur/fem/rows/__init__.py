"""The equations at a few DOFs, for many samples: the patch and its reduced systems."""
