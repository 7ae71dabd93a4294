"""`opencache purge`"""

import re
from pathlib import Path

import click

from opencache.cache.bans import MAX_BANS
from opencache.cli.targets import PATTERNS, URLS, batches, gather_patterns, gather_urls
from opencache.cli.triggers import FILE, Job, trigger_options
from opencache.errors import UserError
from opencache.rules.patterns import has_query


@click.command("purge")
@trigger_options(default_timeout="1m")
@click.option(
    "--pattern",
    "patterns",
    metavar="PATTERN",
    multiple=True,
    help="Such as 'https://films.example/a/*'. ? is one character, and $ escapes.",
)
@click.option(
    "--pattern-file", "pattern_files", type=FILE, multiple=True, help="Patterns, one on each line."
)
@click.option("--case-sensitive", is_flag=True, help="Patterns tell upper case from lower.")
@click.option("--match-query-string", is_flag=True, help="Patterns see the query too.")
@click.option("--invalidate", is_flag=True, help="Keep the bytes, but revalidate before reuse.")
def command(
    urls: tuple[str, ...],
    nodes: tuple[str, ...],
    token_file: Path,
    ca: Path | None,
    timeout: float,
    files: tuple[Path, ...],
    patterns: tuple[str, ...],
    pattern_files: tuple[Path, ...],
    case_sensitive: bool,
    match_query_string: bool,
    invalidate: bool,
) -> None:
    """Remove a provider's content from running nodes.

    Exits 1, and names the node, if one is not reached or does not finish.
    """
    exact = gather_urls(urls, files)
    matches = [
        # A pattern that has a query could not match without it.
        {
            "pattern": each,
            "case-sensitive": case_sensitive,
            "match-query-string": match_query_string or has_query(each),
        }
        for each in gather_patterns(patterns, pattern_files)
    ]
    if not exact and not matches:
        raise UserError("nothing to purge: give URLs, --file, --pattern or --pattern-file")
    if wild := next((url for url in exact if re.search(r"\*$|/\*[./]|^[^?]*\{.*,.*\}", url)), None):
        raise UserError(
            f"{wild[:200]!r}: a URL has no wildcards; use --pattern, where $* is a literal *"
        )
    if any("*" in url for url in exact):
        click.echo("A * in a URL matches only itself. For a wildcard, use --pattern.", err=True)
    if len(matches) > MAX_BANS:
        click.echo(f"More than {MAX_BANS} patterns cover all of the provider's content.", err=True)
    work = [*batches(URLS, exact), *batches(PATTERNS, matches)]
    Job("invalidate" if invalidate else "purge", work, timeout).run(nodes, token_file, ca)
