"""From files of meter readings, as people download them, to hourly kW on one clock."""
