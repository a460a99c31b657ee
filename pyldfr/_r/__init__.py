"""The bridge to R, and the only importer of rpy2. Only numbers, arrays and fixed words cross it."""
