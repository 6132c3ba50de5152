"""States, their statistics, and the solution that holds them."""
