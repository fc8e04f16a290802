"""`Model`: what was learned, as a pure function of noisy data. The shipped models lie here too."""
