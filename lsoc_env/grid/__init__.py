"""The grid: its data, the synthetic city, and the formats that it is read from."""
