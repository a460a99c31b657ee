"""One self-contained HTML page about a fit, for a reader who is not a statistician.

Modules
    page         `report` and `write_report`, which put the rest in order as HTML
    findings     the tests and the checks, in sentences
    sizes        the sizes of the effects, in sentences
    pictures     the plots, each with its caption
    contrasts    the changes of a curve whose effects are quoted
    privacy      leaves out subject ids and folders
    capture      keeps warnings and failures for the reader
"""

from pyldfr._report.capture import recorded_warnings
from pyldfr._report.page import report, write_report
from pyldfr._report.privacy import command_line

__all__ = ["command_line", "recorded_warnings", "report", "write_report"]
