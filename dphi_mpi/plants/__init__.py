"""Plants from generators and from files."""
