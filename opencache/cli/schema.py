"""`opencache schema`"""

import json

import click
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from opencache.config.section import Section
from opencache.config.settings import Settings


class _ForEditors(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: object) -> bool:
        return False

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        # An editor inserts defaults, and a block's parsed form is not what a person writes.
        default = schema.get("default")
        if default is None or isinstance(default, Section):
            inner = self.generate_inner(schema["schema"])
        else:
            inner = super().default_schema(schema)
        # A block that is all comments counts as left out.
        return {"anyOf": [inner, {"type": "null"}]} if isinstance(default, Section) else inner


def schema_text() -> str:
    schema = Settings.model_json_schema(schema_generator=_ForEditors)
    return json.dumps({"$schema": _ForEditors.schema_dialect, **schema}, indent=2)


@click.command("schema")
def command() -> None:
    """Print the JSON Schema of the settings, for editors."""
    click.echo(schema_text())
