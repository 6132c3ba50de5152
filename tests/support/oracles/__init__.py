"""What the tests compare with: closed forms, and plain DOLFINx."""
