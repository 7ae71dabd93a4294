"""What a run's failures probably mean."""

_ANY = {
    "status 421": "The node does not serve that host, or not under this scheme. Each host must be "
    "among a provider's hosts, and over https that provider needs tls.",
    "status 403": "The provider may require signed URLs, or their tokens have expired.",
    "status 502": "The node cannot reach its origin, or does not trust it. Its log has the cause.",
    "status 503": "The origin fails, or the node is at a limit: see limits_met in /api/status.",
    "status 504": "The node's origin does not answer in time.",
    "connection closed early": "If that is every request, the target may be an https listener.",
    "TLS: CERTIFICATE_VERIFY_FAILED": "A host's certificate is not trusted, or not for that name. "
    "Give its provider tls, and pass every certificate with --ca, or use --insecure.",
}
_MADE_UP = {
    "status 404": "A workload asks for made-up paths, which only `opencache origin` has. "
    "For a real origin, give loadgen a log or a list of URLs instead.",
}
_REPLAYED = {
    "status 404": "The origin no longer has those paths, or the provider's origin, its path prefix "
    "or origin_host is not that of the site that wrote the log.",
    "status 416": "The origin's objects are shorter than those in the log.",
}


def advice_on(cause: str, *, is_replay: bool) -> str:
    return (_ANY | (_REPLAYED if is_replay else _MADE_UP)).get(cause, "")
