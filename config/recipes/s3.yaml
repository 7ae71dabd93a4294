# A public S3 bucket, or any store that speaks as one.
providers:
  - name: assets
    hosts: [assets.example]
    origin: https://assets.s3.eu-west-1.amazonaws.com
    origin_host: assets.s3.eu-west-1.amazonaws.com   # S3 finds the bucket by this
    default_ttl: 1d          # objects state no lifetime unless their uploader set one
    error_ttl: 5s            # so that a new upload appears soon
    stale_if_error: 1h
    # S3 omits Vary from answers to requests with no Origin, which then lack their CORS headers.
    vary: [Origin]
    # A query would list the bucket or reach its API. Take this out for presigned or versioned URLs.
    ignore_query: ["*"]
