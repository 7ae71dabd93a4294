"""One request's way: route, look up, fetch, fill and answer."""
