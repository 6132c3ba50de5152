"""Full solves of one sample's stage: the system, Newton's method, the choice of solver."""
