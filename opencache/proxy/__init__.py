"""One request's way. Read `handler`, `hits`, `exchange`, `fetch` and `keeper`, in that order."""
