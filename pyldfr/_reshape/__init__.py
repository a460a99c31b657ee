"""From one row a measurement to one row a visit."""

from pyldfr._reshape.pipeline import reshape
from pyldfr._reshape.plain import visits_from_logger, visits_from_long

__all__ = ["reshape", "visits_from_logger", "visits_from_long"]
