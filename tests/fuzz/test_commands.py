"""Trigger bodies: a command that can be carried out, or a refusal that says why."""

import json

from hypothesis import given
from hypothesis import strategies as st

from opencache.cdni.commands import TARGET_KEYS, ApiError, Specification, read_command
from opencache.limits import Limit
from opencache.turns import Turns
from tests.support.mangling import mangled

ANYTHING = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=5,
)
PIECES = [*"/ * ? $ $? $$ % %2F # : [ ] ::1 . @ \\ ( a é \ud800".split(), " ", "\r\n", "\0"]
URLS = st.builds(
    lambda start, pieces: start + "".join(pieces),
    st.sampled_from(["https://films.example/", "http://", "*", ""]),
    st.lists(st.sampled_from(PIECES), max_size=6),
)
PATTERNS = st.fixed_dictionaries(
    {"pattern": URLS},
    optional=dict.fromkeys(("case-sensitive", "match-query-string"), st.booleans()),
)
TRIGGERS = st.fixed_dictionaries(
    {"type": st.sampled_from(["purge", "preposition"])},
    optional={
        "content.urls": st.lists(URLS, max_size=2),
        "content.patterns": st.lists(PATTERNS, max_size=2),
    },
)
ODD_TRIGGERS = st.dictionaries(st.sampled_from(["type", *TARGET_KEYS]), ANYTHING | URLS)
COMMANDS = st.fixed_dictionaries(
    {"cdn-path": st.just(["AS1:1"]), "trigger": TRIGGERS | ODD_TRIGGERS}
) | st.dictionaries(st.sampled_from(["cdn-path", "trigger", "cancel"]), ANYTHING)
BODIES = COMMANDS.map(lambda command: json.dumps(command).encode())


@given(body=BODIES | mangled(BODIES))
async def test_a_command_is_usable_or_refused(body):
    try:
        command = await read_command(body, "AS0:0", Turns(Limit("slow_matches")))
    except ApiError as refusal:
        assert refusal.status in (400, 413) and str(refusal).encode()
        return
    if isinstance(command, Specification):
        json.dumps(command.written, allow_nan=False)  # it is given back in the trigger's status
        for url in command.urls:
            assert url.target.startswith(b"/") and 0x20 < min(url.target) <= max(url.target) < 0x7F
        for pattern, _ in command.patterns:
            assert pattern.expression.matches("films.example", b"/\xff?a") in (True, False)
