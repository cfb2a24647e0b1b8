"""Mathematics that knows no heat."""
