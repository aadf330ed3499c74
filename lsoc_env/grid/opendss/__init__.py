"""Reading an OpenDSS circuit from OpenDSS itself, as a balanced single-line model."""
