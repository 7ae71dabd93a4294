"""The providers' side: triggers, capabilities and signed URLs."""
