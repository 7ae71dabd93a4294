"""One line of a list of URLs, as a person or a spreadsheet wrote it."""

import re

_COMMENT = re.compile(r"(?:^|\s)#.*")
_NEXT_URL = re.compile(r'"?(?:[,;]?\s+|(?<=")[,;])"?(?=https?://)', re.IGNORECASE)
_NEXT_URL_IN_A_ROW = re.compile(r"[,;](?=https?://)", re.IGNORECASE)
_QUOTED = re.compile(r'"((?:[^"]|"")+)"(?:[,;\t].*)?')
_DATE = r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}"
_EXTENSION = r"\.[a-zA-Z]\w{1,3}"
# A comma or a space may be part of a URL. These plainly begin something else.
_COLUMN = re.compile(
    rf"\t|[,;| ]\s*\"?(?:{_DATE})(?![^,;]*{_EXTENSION}$)[^/]*$"
    rf"|/[^/]*/.*(?:{_EXTENSION}|\*)[,;| ](?!.*(?:[=/]|{_EXTENSION}$))"
)


def urls_in(line: str) -> list[str]:
    """Without comments, quotes and empty cells. Raises ValueError for any other column."""
    if not re.search(r'[\s,;|"#“”]', line.strip()):
        return line.split()
    text = _COMMENT.sub("", re.sub("[“”]", '"', line.strip())).rstrip(",; \t")
    parts = _NEXT_URL.split(text) if text else []
    if len(parts) == 1 and (quoted := _QUOTED.fullmatch(text)):
        return [quoted[1].replace('""', '"')]
    urls = [
        url.strip('"')
        for part in parts
        for url in ([part] if "?" in part else _NEXT_URL_IN_A_ROW.split(part))
    ]
    if any(map(_COLUMN.search, urls)):
        raise ValueError(
            'more than a URL is on the line: remove the rest, or put the URL in "quotes"'
        )
    return urls
