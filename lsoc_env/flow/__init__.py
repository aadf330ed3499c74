"""Power flow: DC on the full and on the primary network, and AC."""
