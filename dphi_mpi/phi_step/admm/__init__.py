"""The Φ step by row/column ADMM, for problems whose columns are coupled."""
