"""What every layer shares: models as pytrees, results, failure reporting and presentation."""
