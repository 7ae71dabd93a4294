"""The operator's side: status, metrics and the dashboard."""
