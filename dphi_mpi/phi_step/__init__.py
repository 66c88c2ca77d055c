"""The Φ step: the cheapest local controller under a bound."""
