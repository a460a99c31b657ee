"""Files in and out."""

from pyldfr._io.files.read import read_visits
from pyldfr._io.files.write import write_csv

__all__ = ["read_visits", "write_csv"]
