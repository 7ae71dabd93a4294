"""OpenCache: an HTTPS edge cache whose partitions resize themselves.

The public interface is the `opencache` command, its settings and its HTTP routes.
The modules are internal.
"""

__version__ = "1.0.0"
__all__ = ["__version__"]
