"""The dispatcher's tool: a library of calibrations, and hourly plans checked in AC."""
