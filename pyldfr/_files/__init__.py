"""Files in and out, and the reshaping of measurements into one row a visit."""

from pyldfr._files.logger import visits_from_logger
from pyldfr._files.long import visits_from_long
from pyldfr._files.read import read_visits
from pyldfr._files.write import write_csv

__all__ = ["read_visits", "visits_from_logger", "visits_from_long", "write_csv"]
