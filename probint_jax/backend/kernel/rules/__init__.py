"""The rules that emit each kind of operation."""
