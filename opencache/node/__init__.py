"""The one place that wires, reloads and stops the parts."""
