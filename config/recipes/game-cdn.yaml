# A game or update CDN: many names for one catalogue, and a token in every URL.
providers:
  - name: games
    hosts: [cdn1.games.example, cdn2.games.example, "*.edge.games.example"]
    share_hosts: true
    origin: https://origin.games.example
    follow_redirects: [storage.games.example]
    version_by: date         # each of its servers makes up its own ETag
    paths:
      # A hit skips the origin's check of the token: anyone who knows a path gets what is stored.
      # That suits encrypted or public files. For others, use `signing`.
      - match: "/depot/*"
        unkeyed_query: [token, expires]
        force_ttl: 30d       # chunks are named by their content
        ignore_client_directives: true
      - {match: "/account/*", bypass: true}
