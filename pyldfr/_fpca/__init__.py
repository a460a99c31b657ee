"""Step 1 (paper, section 3.1): visits -> FPCA result, by refund or numpy."""
