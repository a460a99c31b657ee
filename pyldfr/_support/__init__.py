"""What every package needs, and what knows nothing of statistics.

options       the values that arguments take, and their checks
messages      the parts of a message, and how a warning is given
memory        the guard against work that the memory cannot hold
installers    the commands that a remedy names, and optional packages
"""

__version__ = "0.5.0"
