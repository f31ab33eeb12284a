"""Whatever users pass becomes plain records: values, regressors and a timeline."""
