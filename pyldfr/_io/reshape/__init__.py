"""From one row a measurement to one row a visit."""

from pyldfr._io.reshape.pipeline import reshape, visits_from_logger, visits_from_long

__all__ = ["reshape", "visits_from_logger", "visits_from_long"]
