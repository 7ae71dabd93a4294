import json
from pathlib import Path

import jsonschema
import pytest
import yaml
from click.testing import CliRunner

from opencache.cli import main

CONFIG = Path(__file__).parents[2] / "config"
FILMS = {"name": "films", "hosts": "films.example", "origin": "https://origin.example"}


@pytest.fixture(scope="module")
def schema():
    result = CliRunner().invoke(main, ["schema"])
    assert (result.exit_code, result.stderr) == (0, "")
    return json.loads(result.stdout)


def faults(schema, settings):
    jsonschema.Draft202012Validator.check_schema(schema)
    return list(jsonschema.Draft202012Validator(schema).iter_errors(settings))


def test_the_shipped_file_is_current(schema):
    shipped = json.loads((CONFIG / "opencache.schema.json").read_text())
    assert shipped == schema, "run: opencache schema > config/opencache.schema.json"


def test_the_example_settings_are_valid(schema):
    assert faults(schema, yaml.safe_load((CONFIG / "opencache.yaml").read_text())) == []


def test_a_block_may_be_all_comments(schema):
    assert faults(schema, {"storage": None, "providers": [FILMS]}) == []


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"providers": [{"name": "films"}]},
        {"providers": [FILMS], "storage": {"slotz": 4}},
        {"providers": [FILMS], "allocator": {"policy": "best"}},
    ],
)
def test_mistakes_are_flagged(schema, settings):
    assert faults(schema, settings)
