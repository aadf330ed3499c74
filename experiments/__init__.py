"""The studies and the command line. Nothing here is public Python API."""
