"""Files in and out. A file's format and conventions are found from its content, and never from its name.

Modules
    read          `read_visits`, which hands the content to the reader of its format:
      delimited     CSV and its relatives
      workbook      Excel
      typed         Parquet, Stata, SAS and SPSS
      r_data        .rds and .RData
    options       what the caller says about a file, and the table that comes back
    source        a file's content, unpacked and decoded
    layout        where the table and its header lie among the rows of a text file or a sheet
    text          rows and columns of text, in Arrow's arrays
    cells         the type of a column of text:
      numbers       with a decimal point or a decimal comma
      dates         with times of day, and spans of time
      codes         cells that stand for a number or a gap
    names         how the names of columns match
    limits        the memory that a table needs
    write         atomic writes, and CSV
"""

from pyldfr._io.files.read import read_visits
from pyldfr._io.files.write import write_csv

__all__ = ["read_visits", "write_csv"]
