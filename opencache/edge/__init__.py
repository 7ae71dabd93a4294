"""Client connections: TLS by SNI, HTTP/1.1 framing, deadlines and back-pressure."""
