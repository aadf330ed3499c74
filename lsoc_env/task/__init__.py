"""From settings to a Problem. `build.py` is the way in, and `presets.py` has the named tasks."""
