"""What the noise is, and how far to trust each point."""
