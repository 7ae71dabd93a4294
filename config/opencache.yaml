# A node to try on your own machine. First:
#   opencache certificate films.example --out config/films
#   opencache origin
# docs/settings.md describes every key.
listen:
  http: 127.0.0.1:8080
  https: 127.0.0.1:8443
  admin: 127.0.0.1:9090      # the dashboard

storage:
  capacity: 256MiB           # in memory, since there is no path

providers:
  - name: films
    hosts: [films.example]
    origin: http://127.0.0.1:8000
    tls: {certificate: films.pem, key: films.key}   # paths are relative to this file

  - name: news               # with no tls, over plain HTTP only
    hosts: [news.example]
    origin: http://127.0.0.1:8000
