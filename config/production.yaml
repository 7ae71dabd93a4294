# A node at an ISP's edge. Replace the names, and supply the files that it lists.
# docs/settings.md describes every key.
listen:
  http: [0.0.0.0:80, "[::]:80"]
  https: [0.0.0.0:443, "[::]:443"]
  admin: 127.0.0.1:9090
  control: 0.0.0.0:9443      # the providers' API

workers: auto                # one for each core

storage:
  capacity: 500GB
  slot_size: 10MiB
  path: /var/cache/opencache
  memory: 8GiB               # the hot set, which the workers divide
  eviction: adaptive         # more hits than lru, and fewer writes

allocator:
  period: 10s
  objective: bytes           # save upstream traffic; `requests` saves round trips

control:
  tls: {certificate: edge.pem, key: edge.key}
  cdn_id: "AS64500:0"
  footprints:
    - {type: asn, values: [as64500]}

# For providers that hand over no key: https://edge.isp.example/oc/HOST/PATH
redirection:
  host: edge.isp.example
  tls: {certificate: edge.pem, key: edge.key}

providers:
  - name: films
    hosts: [films.example, "*.films.example"]
    origin: https://origin.films.example
    origin_host: origin.films.example
    tls: {certificate: films.pem, key: films.key}
    min_slots: 10000         # guaranteed
    token_file: films.token
    signing:
      issuers: {films: films-signing.pem}

  - name: news
    hosts: [static.news.example]
    origin: https://origin.news.example/static
    max_slots: 5000          # never more, even when space is idle
    default_ttl: 5m
    ignore_query: ["utm_*"]
    set_cookie: strip
    token_file: news.token
    fallback: https://static.news.example
