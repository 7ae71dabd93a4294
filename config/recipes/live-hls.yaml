# Live HLS from a pair of packagers that send no Cache-Control.
providers:
  - name: live
    hosts: [live.example]
    origin: [https://a.live.example, https://b.live.example]   # the second stands by
    connect_timeout: 1s      # a viewer has a few seconds of buffer, so pass on quickly
    read_timeout: 4s         # longer, if the packager holds requests for low-latency parts
    force_ttl: 10m           # segments never change. Their names must not recur within this time.
    error_ttl: 0.5s          # a segment that is asked for a moment early
    ignore_client_directives: true   # some players send no-cache with everything
    response_headers: {Access-Control-Allow-Origin: "*"}
    paths:
      - {match: "*.m3u8", force_ttl: 0.5s}   # at most half a segment's duration
