"""Files in and out, and the reshaping of measurements into one row a visit."""
