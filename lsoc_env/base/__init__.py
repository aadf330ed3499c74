"""Arrays, errors, settings, storage and caches: what every other layer uses."""
