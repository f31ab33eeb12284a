"""What users pass becomes plain arrays, with a role for each column and a clock for the rows."""
