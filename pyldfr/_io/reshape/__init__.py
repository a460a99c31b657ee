"""From one row a measurement to one row a visit.

Terms
    A *reading* is a row of a logger's file or of a long table. Its *owner* is the subject, or else what
    several subjects share, such as a pen. An *outcome* is a row of the table that holds the responses.

Modules
    pipeline    `reshape`, `visits_from_logger` and `visits_from_long`
    sources     several files or frames as one table, which knows where each row came from
    readings    that table checked, with each reading's
      ids         owner
      times       time, and time zone
    logger      time-stamped readings as curves, at the logger's own `steps` or at given ones
    long        a long table as curves
    outcomes    the outcomes, and their join to the curves
"""

from pyldfr._io.reshape.pipeline import reshape, visits_from_logger, visits_from_long

__all__ = ["reshape", "visits_from_logger", "visits_from_long"]
