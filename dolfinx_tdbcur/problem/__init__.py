"""What the user states: the form, the boundary and initial data, and the samples."""
