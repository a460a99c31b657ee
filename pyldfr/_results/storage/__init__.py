"""A fitted model as a file, which every later release opens.

file          the format: its records, their JSON, and the zip around them
migrations    from each released format to the next
"""

from pyldfr._results.storage.file import from_bytes, read, to_bytes, write

__all__ = ["from_bytes", "read", "to_bytes", "write"]
