"""One request's way. Read `handler`, `exchange`, `fetch`, `keeper` and `body`, in that order."""
