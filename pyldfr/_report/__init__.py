"""One self-contained HTML page about a fit, for a reader who is not a statistician.

changes     which changes of a curve the data can speak of
findings    the tests and the checks, in sentences
sizes       the effects, likewise
pictures    the plots, each with its caption
drawing     makes each an image
privacy     leaves out subject ids and folders
trouble     keeps warnings and failures for the reader
page        puts them in order, as HTML
"""

from pyldfr._report.page import write_report
from pyldfr._report.privacy import command_line
from pyldfr._report.trouble import recorded_warnings

__all__ = ["command_line", "recorded_warnings", "write_report"]
