"""What a calibration returns: its tables, predictions and files."""
