"""Tables in and out. Nothing here knows of models.

Packages
    files      a file of any format as a data frame, and the writing of files
    reshape    loggers' readings and long tables as a frame with one row a visit
"""
